//! The user's settings for S3, from where the AWS tools take them.

use std::collections::HashMap;
use std::path::PathBuf;

type Section = HashMap<String, String>;

pub(super) struct Profile {
    values: Section,
    /// This is the `services` section that it names.
    services: Section,
}

impl Profile {
    /// Reads `$AWS_PROFILE`, else `default`, from the configuration file and then the credentials file.
    pub(super) fn load() -> Result<Self, String> {
        let named = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
        let name = named.as_deref().unwrap_or("default");
        let config = read("AWS_CONFIG_FILE", "config");
        let mut values = section_of(&config, &format!("profile {name}"));
        if name == "default" {
            values.extend(section_of(&config, name));
        }
        values.extend(section_of(&read("AWS_SHARED_CREDENTIALS_FILE", "credentials"), name));
        if named.is_some() && values.is_empty() && name != "default" {
            return Err(format!("there is no AWS profile {name}"));
        }
        let mut services = Section::new();
        if let Some(wanted) = values.get("services") {
            services = section_of(&config, &format!("services {wanted}"));
            // Without it, the data would go to Amazon.
            if services.is_empty() {
                return Err(format!(
                    "the AWS profile {name} names [services {wanted}], which is missing"
                ));
            }
        }
        Ok(Self { values, services })
    }

    /// Gives the first of `variables` that is set, else the profile's `key`.
    pub(super) fn get(&self, variables: &[&str], key: &str) -> Option<String> {
        variables.iter().find_map(|name| variable(name)).or_else(|| self.values.get(key).cloned())
    }

    /// Whether that setting is `value`, in any case.
    pub(super) fn says(&self, variables: &[&str], key: &str, value: &str) -> bool {
        self.get(variables, key).is_some_and(|set| set.eq_ignore_ascii_case(value))
    }

    /// Gives the server's address, unless it is Amazon's.
    pub(super) fn endpoint(&self) -> Option<String> {
        if self.says(
            &["AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"],
            "ignore_configured_endpoint_urls",
            "true",
        ) {
            return None;
        }
        let configured = [
            self.services.get("s3.endpoint_url"),
            self.values.get("s3.endpoint_url"),
            self.values.get("s3api.endpoint_url"),
            self.values.get("endpoint_url"),
        ];
        let set = variable("AWS_ENDPOINT_URL_S3").or_else(|| variable("AWS_ENDPOINT_URL"));
        set.or_else(|| configured.into_iter().flatten().next().cloned())
    }

    /// Gives key, secret and token, all from the variables or all from the profile.
    pub(super) fn keys(&self) -> Option<(String, String, Option<String>)> {
        let from = |get: &dyn Fn(&str) -> Option<String>| {
            Some((
                get("aws_access_key_id")?,
                get("aws_secret_access_key")?,
                get("aws_session_token"),
            ))
        };
        from(&|key| variable(&key.to_uppercase()))
            .or_else(|| from(&|key| self.values.get(key).cloned()))
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Reads the file that the variable `name` gives, or else `usual` in `~/.aws`.
fn read(name: &str, usual: &str) -> String {
    let path = variable(name)
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".aws").join(usual)));
    let text = path.and_then(|path| restage_lfs_ext::read_file(&path).ok()).unwrap_or_default();
    String::from_utf8_lossy(&text).into()
}

/// A key that is indented below `outer =` is called `outer.key`.
fn section_of(text: &str, wanted: &str) -> Section {
    let (mut section, mut is_inside) = (Section::new(), false);
    let mut outer: Option<(usize, String)> = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
        if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_inside = name.replace('"', "").split_whitespace().eq(wanted.split_whitespace());
            outer = None;
        } else if let Some((key, value)) = line.split_once('=')
            && is_inside
            && !line.starts_with(['#', ';'])
        {
            let (key, value) = (key.trim().to_lowercase(), value.trim().to_owned());
            outer.take_if(|(own, _)| *own >= indent);
            match &outer {
                Some((_, outer)) => drop(section.insert(format!("{outer}.{key}"), value)),
                None if value.is_empty() => outer = Some((indent, key)),
                None => drop(section.insert(key, value)),
            }
        }
    }
    section
}

#[cfg(test)]
mod tests {
    use super::*;

    fn section(pairs: &[(&str, &str)]) -> Section {
        pairs.iter().map(|(key, value)| ((*key).into(), (*value).into())).collect()
    }

    #[test]
    fn a_section_ends_at_the_next() {
        let text = "[default]\r\nregion = a\r\n[profile x] # note\r\n; region = no\r\nRegion=b=c\r\n[y]\r\nregion = d";
        assert_eq!(section_of(text, "profile x"), section(&[("region", "b=c")]));
    }

    #[test]
    fn an_indented_key_belongs_to_its_service() {
        let text = "[services  x]\nsqs =\n  url = a\ns3 =\n\turl = b\nurl = c";
        assert_eq!(
            section_of(text, "services x"),
            section(&[("sqs.url", "a"), ("s3.url", "b"), ("url", "c")])
        );
    }
}
