//! Recognises passwords and tokens in URIs.

/// `text` with the passwords and tokens of the URIs in it replaced by as many stars.
pub fn redact(text: &str) -> String {
    const SECRET: [&str; 8] =
        ["sig", "token", "key", "secret", "pass", "pwd", "credential", "auth"];
    let mut shown = text.as_bytes().to_vec();
    for (start, _) in text.match_indices("://") {
        let uri = &text[start + 3..];
        let uri =
            &uri[..uri.find(|c: char| c.is_whitespace() || "\"'".contains(c)).unwrap_or(uri.len())];
        let mut hide = |secret: &str| {
            let at = secret.as_ptr().addr() - text.as_ptr().addr();
            shown[at..at + secret.len()].fill(b'*');
        };
        let login = uri.split('/').next().and_then(|authority| authority.rsplit_once('@'));
        if let Some((_, password)) = login.and_then(|(login, _)| login.split_once(':')) {
            hide(password);
        }
        let pairs = uri.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
        for (name, value) in pairs.filter_map(|pair| pair.split_once('=')) {
            if SECRET.iter().any(|word| name.to_ascii_lowercase().contains(word)) {
                hide(value);
            }
        }
    }
    String::from_utf8_lossy(&shown).into_owned()
}

pub(crate) fn holds_secret(uri: &str) -> bool {
    redact(uri) != uri
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_and_signatures_become_stars() {
        assert_eq!(redact("get 'ftp://me:pw@h/x' now"), "get 'ftp://me:**@h/x' now");
        assert_eq!(
            redact("https://h/f?v=2&X-Amz-Signature=abc"),
            "https://h/f?v=2&X-Amz-Signature=***"
        );
        assert!(!holds_secret("https://me@h:8/f?version=2"));
    }
}
