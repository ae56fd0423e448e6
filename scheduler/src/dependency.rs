//! Lists of dependencies, such as `afterok:1:2,singleton`, which Slurm and PBS write alike.

use crate::job::{JobId, When};

/// Gives the type of dependency that starts a job after this end of another.
pub(crate) fn keyword(when: When) -> &'static str {
    match when {
        When::Ok => "afterok",
        When::Always => "afterany",
        When::Failed => "afternotok",
    }
}

/// A user's list of dependencies.
#[derive(Clone, Copy, Debug)]
pub struct DependencyList<'a>(pub &'a str);

impl DependencyList<'_> {
    /// Whether one of its terms is enough.
    pub fn is_alternatives(self) -> bool {
        self.0.contains('?')
    }

    /// Gives its terms. To Slurm, a bare id means `afterany`.
    fn terms(self) -> impl Iterator<Item = String> {
        let spell_out = |term: &str| match term.starts_with(|c: char| c.is_ascii_digit()) {
            true => format!("afterany:{term}"),
            false => term.to_owned(),
        };
        self.0.split([',', '?']).filter(|term| !term.is_empty()).map(spell_out)
    }

    /// Whether it waits for the earlier jobs of the same name.
    pub fn is_singleton(self) -> bool {
        self.terms().any(|term| term.eq_ignore_ascii_case("singleton"))
    }

    /// Gives each job whose end it waits for, and after which end it goes on.
    pub fn awaited_ends(self) -> Vec<(When, JobId)> {
        let mut ends = Vec::new();
        for term in self.terms() {
            let mut parts = term.split(':');
            let kind = parts.next().unwrap_or_default().to_ascii_lowercase();
            let when = match kind.trim_end_matches("array") {
                "afterok" => When::Ok,
                "afternotok" => When::Failed,
                "afterany" | "aftercorr" | "afterburstbuffer" => When::Always,
                _ => continue,
            };
            let id = |text: &str| text.split('@').next()?.to_owned().try_into().ok();
            ends.extend(parts.filter_map(id).map(|job| (when, job)));
        }
        ends
    }

    /// Gives the dependencies for the stage-in, and those that the compute job keeps.
    pub fn share(self) -> (Option<String>, Option<String>) {
        // A stage-in is no array, and so has no task that corresponds to another's.
        let for_stage_in = |term: String| term.replace("aftercorr", "afterany");
        // `A?B,C` would silently become `A?B?C`. The compute job follows the stage-in in any case.
        if self.is_alternatives() {
            return (join(self.terms().map(for_stage_in), "?"), None);
        }
        let earlier = self.terms().filter(|term| is_after(term)).map(for_stage_in);
        (join(earlier, ","), join(self.terms(), ","))
    }

    /// Gives the list with each job's id replaced by what `current` gives for it. A job for which that
    /// is `None` is left out, and so may be all.
    pub fn renewed(self, current: impl Fn(JobId) -> Option<JobId>) -> Option<String> {
        let renew = |term: String| {
            let Some((kind, ids)) = term.split_once(':').filter(|_| is_after(&term)) else {
                return Some(term);
            };
            let renew = |text: &str| match JobId::try_from(text.to_owned()) {
                Ok(id) => current(id).map(|id| id.to_string()),
                Err(_) => Some(text.to_owned()),
            };
            Some(format!("{kind}:{}", join(ids.split(':').filter_map(renew), ":")?))
        };
        join(self.terms().filter_map(renew), if self.is_alternatives() { "?" } else { "," })
    }

    /// Gives the terms that wait for no other job.
    pub(crate) fn without_waits(self) -> Option<String> {
        join(self.terms().filter(|term| !is_after(term)), ",")
    }

    /// Gives a list that a scheduler has printed with `new` in the place of `old`, and in the form
    /// that the scheduler takes. Gives `None` if it does not wait for `old`.
    pub(crate) fn redirected(self, old: &JobId, new: &JobId) -> Option<String> {
        let mut has_changed = false;
        let mut rewrite = |term: String| {
            // Slurm adds `(unfulfilled)` to a term, and PBS adds `@server` to an id.
            let parts = term.split('(').next().unwrap_or_default().split(':');
            let parts = parts.map(|part| part.split('@').next().unwrap_or(part)).map(|part| {
                let is_old = JobId::try_from(part.to_owned()).is_ok_and(|id| old.matches(&id));
                has_changed |= is_old;
                if is_old { new.as_str() } else { part.trim_end_matches("_*") }
            });
            parts.collect::<Vec<_>>().join(":")
        };
        // PBS keeps the `before` terms of a job by itself.
        let terms = self.terms().filter(|term| !term.starts_with("before")).map(&mut rewrite);
        join(terms, if self.is_alternatives() { "?" } else { "," }).filter(|_| has_changed)
    }
}

fn is_after(term: &str) -> bool {
    term.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("after"))
}

fn join(terms: impl Iterator<Item = String>, separator: &str) -> Option<String> {
    Some(terms.collect::<Vec<_>>().join(separator)).filter(|list| !list.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_or_list_goes_to_the_stage_in_alone() {
        let share = |list| DependencyList(list).share();
        assert_eq!(share("afterok:1?afterok:2"), (Some("afterok:1?afterok:2".into()), None));
        assert_eq!(share("singleton"), (None, Some("singleton".into())));
        assert_eq!(share("aftercorr:1,singleton").0.as_deref(), Some("afterany:1"));
        assert_eq!(share("12"), (Some("afterany:12".into()), Some("afterany:12".into())));
    }

    #[test]
    fn a_printed_list_is_redirected_in_the_form_that_is_taken() {
        let id = |text: &str| JobId::try_from(text.to_owned()).unwrap();
        let redirect = |list, old, new| DependencyList(list).redirected(&id(old), &id(new));
        assert_eq!(
            redirect("afterok:4(unfulfilled),afterany:44_*(unfulfilled)", "4", "9").unwrap(),
            "afterok:9,afterany:44"
        );
        assert_eq!(
            redirect("afterok:1.vm@vm:2.vm@vm,beforeok:3.vm@vm", "2.vm", "9.vm").unwrap(),
            "afterok:1.vm:9.vm"
        );
        assert_eq!(redirect("beforeok:3.vm@vm", "3.vm", "9.vm"), None);
    }
}
