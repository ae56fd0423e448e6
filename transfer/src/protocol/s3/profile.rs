//! Credentials, region and endpoint, from where the AWS tools take them.

use std::collections::HashMap;
use std::path::PathBuf;

pub(super) struct Profile(HashMap<String, String>);

impl Profile {
    /// `$AWS_PROFILE`, else `default`, from the configuration file and then the credentials file.
    pub(super) fn load() -> Result<Self, String> {
        let named = variable("AWS_PROFILE");
        let name = named.as_deref().unwrap_or("default");
        let mut values = HashMap::new();
        for (path, default, section) in [
            ("AWS_CONFIG_FILE", "config", format!("profile {name}")),
            ("AWS_SHARED_CREDENTIALS_FILE", "credentials", name.into()),
        ] {
            let path = variable(path)
                .map(PathBuf::from)
                .or_else(|| Some(std::env::home_dir()?.join(".aws").join(default)));
            let text =
                path.and_then(|path| restage_lfs_ext::read_file(&path).ok()).unwrap_or_default();
            values.extend(section_of(
                &String::from_utf8_lossy(&text),
                if name == "default" { name } else { &section },
            ));
        }
        match named {
            Some(name) if values.is_empty() => Err(format!("there is no AWS profile {name}")),
            _ => Ok(Self(values)),
        }
    }

    /// Gives the first of `variables` that is set, else the profile's `key`.
    pub(super) fn get(&self, variables: &[&str], key: &str) -> Option<String> {
        variables.iter().find_map(|name| variable(name)).or_else(|| self.0.get(key).cloned())
    }

    /// Key, secret and token, all from the variables or all from the profile.
    pub(super) fn credentials(&self) -> Option<(String, String, Option<String>)> {
        let from = |get: &dyn Fn(&str) -> Option<String>| {
            Some((
                get("aws_access_key_id")?,
                get("aws_secret_access_key")?,
                get("aws_session_token"),
            ))
        };
        from(&|key| variable(&key.to_uppercase())).or_else(|| from(&|key| self.0.get(key).cloned()))
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn section_of(text: &str, wanted: &str) -> Vec<(String, String)> {
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let lines = lines.skip_while(|line| {
        line.strip_prefix('[')
            .and_then(|rest| rest.split_once(']'))
            .is_none_or(|(name, _)| name.trim() != wanted)
    });
    let lines = lines
        .skip(1)
        .take_while(|line| !line.starts_with('['))
        .filter(|line| !line.starts_with(['#', ';']));
    lines
        .filter_map(|line| line.split_once('='))
        .map(|(key, value)| (key.trim().to_lowercase(), value.trim().into()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_ends_at_the_next() {
        let text = "[default]\r\nregion = a\r\n[profile x] # note\r\n; region = no\r\nRegion=b=c\r\n[y]\r\nregion = d";
        assert_eq!(section_of(text, "profile x"), [("region".into(), "b=c".into())]);
    }
}
