//! What Snakemake says of a job, and the directives that its rule's parameters stand for.

use std::collections::BTreeMap;

use restage_base::printable;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

#[derive(Deserialize)]
pub(super) struct Properties {
    rule: Option<String>,
    groupid: Option<String>,
    /// Snakemake leaves them out for a group, and all of them if one cannot be written as JSON.
    params: Option<Parameters>,
    /// Snakemake leaves a long list out.
    output: Option<Vec<String>>,
    wildcards: Option<BTreeMap<String, String>>,
    #[serde(skip)]
    parameter_names: Vec<String>,
}

/// A rule's other parameters stay unread, as they may hold what only Python can read.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Parameters {
    stagein: Value,
    stageout: Value,
}

#[derive(Deserialize)]
struct Names {
    #[serde(default)]
    params: BTreeMap<String, IgnoredAny>,
}

impl Properties {
    pub(super) fn parse(json: &str) -> Result<Self, String> {
        let json = without_python_numbers(json);
        let read = || -> serde_json::Result<Self> {
            let Names { params } = serde_json::from_str(&json)?;
            Ok(Self {
                parameter_names: params.into_keys().collect(),
                ..serde_json::from_str(&json)?
            })
        };
        read().map_err(|error| format!("its properties are not Snakemake's: {error}"))
    }

    pub(super) fn label(&self) -> String {
        let kind = if self.groupid.is_some() { "group" } else { "rule" };
        format!("{kind} {}", printable(self.name()))
    }

    fn name(&self) -> &str {
        self.groupid.as_deref().or(self.rule.as_deref()).unwrap_or_default()
    }

    pub(super) fn outputs(&self) -> Vec<&str> {
        self.output.iter().flatten().map(String::as_str).collect()
    }

    /// Gives the lines for the script. Hidden parameters may hold a transfer, so they are refused
    /// unless the job's rule or group is among the `unstaged`.
    pub(super) fn directives(&self, unstaged: &[String]) -> Result<String, String> {
        let Some(params) = &self.params else {
            let is_vouched_for = unstaged.iter().any(|name| name == "*" || name == self.name());
            return if is_vouched_for { Ok(String::new()) } else { Err(self.hidden()) };
        };
        let mut text = String::new();
        for (name, value) in [("stagein", &params.stagein), ("stageout", &params.stageout)] {
            for line in lines(&self.filled(value, 0))
                .map_err(|reason| format!("{}: {name}: {reason}", self.label()))?
            {
                text += &format!("#{} {line}\n", name.to_ascii_uppercase());
            }
        }
        Ok(text)
    }

    /// Snakemake fills in wildcards only in a text and in a list of texts. Left in a dict, they would
    /// give all of a rule's jobs one destination.
    fn filled(&self, value: &Value, depth: u32) -> Value {
        match value {
            Value::String(text) if depth > 1 => self.with_wildcards(text).into(),
            Value::Array(items) => items.iter().map(|item| self.filled(item, depth + 1)).collect(),
            Value::Object(fields) => {
                fields.iter().map(|(key, field)| (key.clone(), self.filled(field, 2))).collect()
            }
            other => other.clone(),
        }
    }

    fn with_wildcards(&self, text: &str) -> String {
        let mut parts = text.split('{');
        let mut filled = String::from(parts.next().unwrap_or_default());
        for part in parts {
            let known = part
                .split_once('}')
                .and_then(|(name, rest)| Some((self.wildcards.as_ref()?.get(name)?, rest)));
            match known {
                Some((value, rest)) => filled.extend([value, rest]),
                None => filled.extend(["{", part]),
            }
        }
        filled
    }

    fn hidden(&self) -> String {
        let (cause, mend) = match self.groupid {
            Some(_) => ("the parameters of a group's rules", "give no group to a rule that stages"),
            None => (
                "its parameters, because one of them cannot be written as JSON",
                "give that parameter as text, a number, a list or a dict, as with str() for a Path",
            ),
        };
        format!(
            "{}: Snakemake hides {cause}, so a stagein or stageout would be missed\n\
             help: {mend}; or, if there is none, add `--unstaged {}` to the submit command",
            self.label(),
            printable(self.name())
        )
    }

    /// Warns of each parameter that is nearly one of ours, such as `stage_in`.
    pub(super) fn near_misses(&self) -> impl Iterator<Item = String> {
        self.parameter_names.iter().filter_map(|given| {
            let plain = given.to_ascii_lowercase().replace('_', "");
            let name =
                ["stagein", "stageout"].into_iter().find(|name| *name == plain && name != given)?;
            Some(format!("{}: the parameter {given} stages nothing; write {name}", self.label()))
        })
    }
}

/// Python writes `NaN` and `Infinity`, which JSON does not have. They become `0`.
fn without_python_numbers(json: &str) -> String {
    let (mut plain, mut rest) = (String::new(), json);
    let (mut is_in_text, mut is_escaped) = (false, false);
    while let Some(next) = rest.chars().next() {
        let number = rest.strip_prefix("NaN").or(rest.strip_prefix("Infinity"));
        if let Some(after) = number.filter(|_| !is_in_text) {
            plain.push('0');
            rest = after;
            continue;
        }
        is_in_text ^= next == '"' && !is_escaped;
        is_escaped = next == '\\' && !is_escaped;
        plain.push(next);
        rest = &rest[next.len_utf8()..];
    }
    plain
}

/// Gives a parameter's directives without their keyword.
fn lines(value: &Value) -> Result<Vec<String>, String> {
    match value {
        Value::Null => Ok(Vec::new()),
        Value::String(text) => {
            let lines = text.split(['\n', '\r']).map(str::trim_start);
            Ok(lines.filter(|line| !line.is_empty()).map(String::from).collect())
        }
        Value::Array(items) => Ok(items.iter().map(lines).collect::<Result<Vec<_>, _>>()?.concat()),
        Value::Object(fields) => Ok(vec![transfer(fields)?]),
        other => {
            Err(format!("expected text such as \"SOURCE -> DEST\", a dict or a list, not {other}"))
        }
    }
}

/// The names of a dict are literal, whatever characters a wildcard has brought into them.
fn transfer(fields: &Map<String, Value>) -> Result<String, String> {
    const ENDS: [&str; 2] = ["source", "destination"];
    let [Some(source), Some(destination)] = ENDS.map(|end| fields.get(end)?.as_str()) else {
        return Err("a dict needs \"source\" and \"destination\", as text".into());
    };
    let mut line = format!("{} -> {}", in_directive(source), in_directive(destination));
    for (key, values) in fields.iter().filter(|(key, _)| !ENDS.contains(&key.as_str())) {
        if !key.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(format!("`{}` is no key of a transfer", printable(key)));
        }
        for value in values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice) {
            let value = match value {
                Value::Null => continue,
                Value::Bool(is_on) => if *is_on { "yes" } else { "no" }.into(),
                Value::Number(number) => number.to_string(),
                Value::String(text) => in_directive(text),
                _ => return Err(format!("{key} cannot be {value}")),
            };
            line += &format!(" {}={value}", key.replace('_', "-"));
        }
    }
    Ok(line)
}

/// Quotes a word for `sh`.
pub(super) fn in_shell(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Quotes a word for a directive, which must stay on one line.
fn in_directive(word: &str) -> String {
    in_shell(word).replace('\n', r"'$'\n''").replace('\r', r"'$'\r''")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn directives(params: &str) -> Result<String, String> {
        Properties::parse(&format!(r#"{{"rule": "r", "params": {{{params}}}}}"#))?.directives(&[])
    }

    #[test]
    fn text_lists_and_dicts_become_lines_in_their_order() {
        let params = r#""stageout": "\n  a -> b\r\n  -cleanup\n", "stagein": ["-retry 2", null, "", [[
            {"source": "it's\n", "destination": "$x", "cache": true, "exclude": ["*.a", "b"], "stripe_size": 4}]]]"#;
        let expected = r"#STAGEIN -retry 2
#STAGEIN 'it'\''s'$'\n''' -> '$x' cache=yes exclude='*.a' exclude='b' stripe-size=4
#STAGEOUT a -> b
#STAGEOUT -cleanup
";
        assert_eq!(directives(params).unwrap(), expected);
    }

    #[test]
    fn wildcards_are_filled_in_once_where_snakemake_leaves_them() {
        let json = r#"{"wildcards": {"s": "{s} x"}, "params": {"stagein":
            ["{s} x", ["{s}"], {"source": "{s}/{t}", "destination": "{{s}"}]}}"#;
        let expected = "#STAGEIN {s} x\n#STAGEIN {s} x\n#STAGEIN '{s} x/{t}' -> '{{s} x'\n";
        assert_eq!(Properties::parse(json).unwrap().directives(&[]).unwrap(), expected);
    }

    #[test]
    fn what_only_python_reads_does_no_harm_in_other_parameters() {
        let params =
            r#""a": [NaN, -Infinity, 1e999], "b": "\udc80\\", "stagein": "\"NaN\" -> Infinity""#;
        assert_eq!(directives(params).unwrap(), "#STAGEIN \"NaN\" -> Infinity\n");
    }

    #[test]
    fn what_is_no_directive_is_refused_with_its_rule() {
        for value in
            ["5", "true", r#"{"a": "b"}"#, r#"{"source": "a", "destination": "b", "x y": 1}"#]
        {
            let error = directives(&format!(r#""stagein": {value}"#)).unwrap_err();
            assert!(error.starts_with("rule r: stagein: "), "{error}");
        }
    }
}
