//! Globs, and the `include=` and `exclude=` patterns that choose among a folder's files.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use glob::{MatchOptions, Pattern};

/// Matches one name as a shell does: a leading dot must be written out.
pub(crate) fn glob_matches(pattern: &Pattern, name: &OsStr) -> bool {
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    pattern.matches_with(&name.to_string_lossy(), options)
}

#[derive(Debug)]
struct Choice {
    pattern: Pattern,
    /// It holds a slash, so it is matched against the whole path and not just the name.
    anchored: bool,
    folders_only: bool,
}

impl Choice {
    fn new(text: &str) -> Result<Self, String> {
        let trimmed = text.trim_end_matches('/');
        let pattern = Pattern::new(trimmed.trim_start_matches("./").trim_start_matches('/'));
        Ok(Self {
            pattern: pattern.map_err(|error| format!("not a valid pattern: {}", error.msg))?,
            anchored: trimmed.contains('/'),
            folders_only: text.ends_with('/'),
        })
    }

    fn matches(&self, path: &Path, is_folder: bool) -> bool {
        let subject = if self.anchored { Some(path.as_os_str()) } else { path.file_name() };
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        (is_folder || !self.folders_only)
            && subject
                .is_some_and(|text| self.pattern.matches_with(&text.to_string_lossy(), options))
    }
}

/// A rule is one `include=` or `exclude=`.
#[derive(Debug)]
struct Rule {
    text: String,
    /// There is one for each choice of its braces, and one for a name that has these very braces.
    choices: Vec<Choice>,
    has_matched: AtomicBool,
}

impl Rule {
    fn new(text: &str) -> Result<Self, String> {
        let mut texts = super::braces::expand(text)?;
        if texts != [text] {
            texts.push(text.into());
        }
        let choices = texts.iter().map(|text| Choice::new(text)).collect::<Result<_, _>>()?;
        Ok(Self { text: text.into(), choices, has_matched: false.into() })
    }

    fn matches(&self, path: &Path, is_folder: bool) -> bool {
        let matches = self.choices.iter().any(|choice| choice.matches(path, is_folder));
        self.has_matched.fetch_or(matches, Relaxed);
        matches
    }
}

/// Every rule is tried, so that each learns whether it has matched anything.
fn any_matches(rules: &[Rule], path: &Path, is_folder: bool) -> bool {
    rules.iter().filter(|rule| rule.matches(path, is_folder)).count() > 0
}

#[derive(Debug)]
pub(crate) struct Filter {
    include: Vec<Rule>,
    exclude: Vec<Rule>,
    /// A walk takes a link that leads out of it for what it leads to.
    pub follows_outer_links: bool,
}

impl Filter {
    pub(crate) fn new(include: &[String], exclude: &[String]) -> Result<Self, String> {
        let rules = |texts: &[String]| texts.iter().map(|t| Rule::new(t)).collect::<Result<_, _>>();
        Ok(Self { include: rules(include)?, exclude: rules(exclude)?, follows_outer_links: false })
    }

    /// An excluded folder is not entered.
    pub(crate) fn excludes(&self, path: &Path, is_folder: bool) -> bool {
        any_matches(&self.exclude, path, is_folder)
    }

    /// A folder that is not included is still entered, and made if something in it is.
    pub(crate) fn includes(&self, path: &Path, is_folder: bool) -> bool {
        let heights = path.ancestors().enumerate();
        self.include.is_empty()
            || heights
                .filter(|(height, path)| any_matches(&self.include, path, is_folder || *height > 0))
                .count()
                > 0
    }

    /// Whether a walk from the top would reach `path` and take it.
    pub(crate) fn admits(&self, path: &Path, is_folder: bool) -> bool {
        let mut heights = path.ancestors().enumerate();
        !heights.any(|(height, path)| self.excludes(path, is_folder || height > 0))
            && self.includes(path, is_folder)
    }

    /// Gives a sentence for each pattern that nothing has matched so far.
    pub(crate) fn unmatched(&self) -> impl Iterator<Item = String> {
        let rules = [("include", &self.include), ("exclude", &self.exclude)].into_iter();
        let rules = rules.flat_map(|(key, rules)| rules.iter().map(move |rule| (key, rule)));
        rules.filter(|(_, rule)| !rule.has_matched.load(Relaxed)).map(|(key, Rule { text, .. })| {
            match text.contains(',') && !text.contains('{') {
                true => format!("{key}={text} matches nothing; a list is written {key}={{{text}}}"),
                false => format!("{key}={text} matches nothing"),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_with_a_slash_starts_at_the_top() {
        let filter =
            Filter::new(&[], &["*.tmp".into(), "/a/*.log".into(), "cache/".into()]).unwrap();
        let excludes = |path: &str, is_folder| filter.excludes(path.as_ref(), is_folder);
        assert!(excludes("x/y/.z.tmp", false) && excludes("a/1.log", false));
        assert!(!excludes("b/a/1.log", false) && !excludes("a/b/1.log", false));
        assert!(excludes("x/cache", true) && !excludes("x/cache", false));
    }

    #[test]
    fn an_included_folder_brings_all_that_is_in_it() {
        let filter = Filter::new(&["*.fa".into(), "docs/".into()], &[]).unwrap();
        let includes = |path: &str| filter.includes(path.as_ref(), false);
        assert!(includes("x/ref.fa") && includes("docs/a/b.txt") && !includes("x/b.txt"));
    }
}
