//! Logins from `.netrc`, where curl, wget and ftp look for them.

use std::path::PathBuf;

#[derive(Clone, PartialEq, Eq, Default)]
#[cfg_attr(test, derive(Debug))]
pub(super) struct Login {
    pub user: String,
    pub password: String,
}

#[derive(Default)]
pub(super) struct Netrc {
    /// `None` is the `default` entry.
    entries: Vec<(Option<String>, Login)>,
}

impl Netrc {
    /// Reads `$NETRC`, or else `~/.netrc`.
    pub(super) fn load() -> Self {
        let path = std::env::var_os("NETRC").map(PathBuf::from);
        let path = path.or_else(|| Some(std::env::home_dir()?.join(".netrc")));
        let bytes =
            path.and_then(|path| restage_lfs_ext::read_file(&path).ok()).unwrap_or_default();
        Self::parse(&String::from_utf8_lossy(&bytes))
    }

    fn parse(text: &str) -> Self {
        let mut rest = text.trim_start_matches('\u{feff}');
        let mut entries: Vec<(Option<String>, Login)> = Vec::new();
        while let Some(word) = token(&mut rest) {
            let mut skip_to = |end| rest = rest.split_once(end).map_or("", |(_, after)| after);
            match (&*word, entries.last_mut()) {
                ("machine", _) => entries.push((token(&mut rest), Login::default())),
                ("default", _) => entries.push((None, Login::default())),
                ("login" | "user", Some((_, login))) => {
                    login.user = token(&mut rest).unwrap_or_default()
                }
                ("password", Some((_, login))) => {
                    login.password = token(&mut rest).unwrap_or_default()
                }
                ("account", _) => drop(token(&mut rest)),
                ("macdef", _) => skip_to(if text.contains('\r') { "\r\n\r\n" } else { "\n\n" }),
                (comment, _) if comment.starts_with('#') => skip_to("\n"),
                _ => {}
            }
        }
        Self { entries }
    }

    /// Gives the entry that names `host`, for `user` if one is given. The `default` entry is not
    /// used: it would hand a password to any host that a script or a redirect names.
    pub(super) fn login(&self, host: &str, user: Option<&str>) -> Option<&Login> {
        let fits = |(machine, login): &&(Option<String>, Login)| {
            machine.as_ref().is_some_and(|machine| machine.eq_ignore_ascii_case(host))
                && user.is_none_or(|user| user == login.user)
        };
        self.entries.iter().find(fits).map(|(_, login)| login)
    }
}

fn token(rest: &mut &str) -> Option<String> {
    let text = rest.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let word;
        (word, *rest) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        return (!word.is_empty()).then(|| word.into());
    };
    let mut word = String::new();
    let mut characters = quoted.chars();
    while let Some(character) = characters.next().filter(|character| *character != '"') {
        word.extend(if character == '\\' { characters.next() } else { Some(character) });
    }
    *rest = characters.as_str();
    Some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_given_only_to_the_host_it_names() {
        let netrc = Netrc::parse(
            "# machine c login no\nmachine a login me password \"x \\\"y\"\n\
             macdef init\nmachine b\n\nmachine a login you password #z\ndefault login any password p",
        );
        let password = |host, user| netrc.login(host, user).map(|login| &*login.password);
        assert_eq!(password("A", None), Some("x \"y"));
        assert_eq!(password("a", Some("you")), Some("#z"));
        assert_eq!((password("b", None), password("c", None)), (None, None));
    }
}
