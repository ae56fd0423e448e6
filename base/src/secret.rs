//! Recognises passwords and tokens, by the name that they go under and by their shape.

const SECRET_NAMES: [&str; 12] = [
    "sig",
    "token",
    "key",
    "secret",
    "pass",
    "pwd",
    "credential",
    "auth",
    "jwt",
    "bearer",
    "session",
    "ticket",
];
/// These names explain why a value looks random.
const PUBLIC_NAMES: [&str; 10] =
    ["sha", "md5", "hash", "sum", "digest", "commit", "rev", "version", "etag", "uuid"];
/// How the tokens of well-known services start.
const TOKEN_PREFIXES: [&str; 9] =
    ["ghp_", "gho_", "ghs_", "github_pat_", "glpat-", "hf_", "xoxb-", "ya29.", "AKIA"];
const SHORTEST_TOKEN: usize = 20;

/// `text` with the passwords and tokens of the URIs in it replaced by as many stars. JSON web
/// tokens and those of well-known services are replaced wherever they stand.
pub fn redact(text: &str) -> String {
    let mut shown = text.as_bytes().to_vec();
    let mut hide = |secret: &str| {
        let at = secret.as_ptr().addr() - text.as_ptr().addr();
        shown[at..at + secret.len()].fill(b'*');
    };
    for word in text.split(|c: char| c.is_whitespace() || "\"'".contains(c)) {
        for uri in word.split("://").skip(1) {
            let login = uri.split('/').next().and_then(|authority| authority.rsplit_once('@'));
            match login.map(|(login, _)| (login, login.split_once(':'))) {
                Some((_, Some((_, password)))) => hide(password),
                Some((user, None)) if looks_random(user) => hide(user),
                _ => {}
            }
        }
        let query = word.split_once("://").and_then(|(_, uri)| uri.split_once('?'));
        for pair in query.into_iter().flat_map(|(_, query)| query.split(['&', '?', ';'])) {
            // A token without a name may end in the padding of base 64.
            let named = pair.split_once('=').filter(|(_, value)| !matches!(*value, "" | "="));
            match named {
                Some((name, value)) if is_secret(name, value) => hide(value),
                None if looks_random(pair) => hide(pair),
                _ => {}
            }
        }
    }
    known_tokens(text).for_each(hide);
    String::from_utf8_lossy(&shown).into_owned()
}

/// Whether [`redact`] would hide anything in `uri`.
pub fn holds_secret(uri: &str) -> bool {
    redact(uri) != uri
}

/// Whether the value of a query parameter or of a variable is best not shown.
pub fn is_secret(name: &str, value: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let is_among = |words: &[&str]| words.iter().any(|word| name.contains(word));
    is_among(&SECRET_NAMES) || (!is_among(&PUBLIC_NAMES) && looks_random(value))
}

/// Whether it holds a long run of hexadecimal digits or of base 64, as no name does.
fn looks_random(value: &str) -> bool {
    let is_hex = |run: &str| {
        run.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
            && run.bytes().filter(u8::is_ascii_hexdigit).count() >= 32
    };
    // Words and numbers keep to one kind of character for longer than random text does.
    let is_mixed = |run: &str| {
        let kind = |byte: u8| (byte.is_ascii_digit(), byte.is_ascii_uppercase());
        let parts = run.split(['-', '_']).map(str::as_bytes);
        let changes = parts.flat_map(|part| part.windows(2)).filter(|p| kind(p[0]) != kind(p[1]));
        run.len() >= SHORTEST_TOKEN && changes.count() * 3 >= run.len()
    };
    let mut runs = value.split(|c: char| !c.is_ascii_alphanumeric() && !"-_+%".contains(c));
    runs.any(|run| is_hex(run) || is_mixed(run))
}

/// Gives the tokens in `text` that show what they are, whatever surrounds them.
fn known_tokens(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c));
    words.filter(|word| word.len() >= SHORTEST_TOKEN).filter_map(|word| {
        // A web token's header is JSON in base 64. An escape such as `%20` may stand before it.
        let web_token = word.find("eyJ").map(|start| &word[start..]).filter(|token| {
            token.split('.').count() >= 3 && token.find('.').is_some_and(|header| header >= 12)
        });
        let is_random = |rest: &str| {
            rest.split(['-', '_', '.']).any(|part| part.len() >= 16)
                && rest.contains(|c: char| c.is_ascii_uppercase())
        };
        let has_prefix = |prefix: &&str| word.strip_prefix(prefix).is_some_and(is_random);
        web_token.or(TOKEN_PREFIXES.iter().any(has_prefix).then_some(word))
    })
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

    #[test]
    fn a_token_is_known_by_its_shape_under_any_name() {
        let web_token = "eyJhbGciOiJub25lIn0.eyJzdWIiOiJ0ZXN0In0.c2ln";
        for (form, token) in [
            ("https://h/f?t=TOKEN&v=2", web_token),
            ("https://h/f?version=Bearer%20TOKEN", web_token),
            ("https://h/TOKEN/f", web_token),
            ("curl -H 'Authorization: Bearer TOKEN'", web_token),
            ("https://h/f?TOKEN", "q7Rk2LmX9aTz4Vw8Bn1Cy5Hd"),
            ("https://h/f?x=TOKEN", "q7Rk2LmX9aTz4Vw8Bn1Cy5Hd"),
            ("https://TOKEN@h/f", "q7Rk2LmX9aTz4Vw8Bn1Cy5Hd"),
            ("https://h/f?k=TOKEN", "0123456789abcdef0123456789abcdef"),
            ("https://h/f?k=TOKEN", "01234567-89ab-cdef-0123-456789abcdef"),
            ("https://h/f?k=TOKEN", "ghp_aaaaaaaaaaaaaaaaaaaaBBBB"),
        ] {
            let shown = redact(&form.replace("TOKEN", token));
            assert_eq!(shown, form.replace("TOKEN", &"*".repeat(token.len())));
        }
    }

    #[test]
    fn names_numbers_and_checksums_are_no_secrets() {
        for query in [
            "file=GRCh38_full_analysis_set_plus_decoy_hla.fa",
            "file=SRR1234567_S1_L001_R1_001.fastq.gz",
            "from=2024-01-01T00:00:00Z&format=NetCDF4Classic",
            "md5=0123456789abcdef0123456789abcdef",
            "path=/data/hf_models_and_their_weights/a",
        ] {
            assert!(!holds_secret(&format!("https://h/f?{query}")), "{query}");
        }
    }
}
