//! What a response's status and headers say.

use std::time::Duration;

use chrono::{DateTime, FixedOffset, Utc};
use reqwest::header::{
    CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, HeaderName, LAST_MODIFIED, RETRY_AFTER,
    TRANSFER_ENCODING,
};
use reqwest::{Response, StatusCode};
use restage_base::ByteRange;
use restage_lfs_ext::Mtime;

use crate::Location;
use crate::error::{Class, Error, Result};
use crate::protocol::Version;

/// Turns a refusal into an error.
pub(super) fn accept(at: &Location, response: Response) -> Result<Response> {
    if xrootd_version(&response).is_some() {
        check_xrootd_name(at)?;
    }
    let status = response.status();
    let (class, advice) = match status.as_u16() {
        200..=299 => return Ok(response),
        404 | 410 => (Class::Missing, ""),
        401 => (Class::Login, " (logins are read from ~/.netrc)"),
        403 | 407 => (Class::Denied, ""),
        429 | 503 => (Class::Busy(retry_after(&response)), ""),
        507 => (Class::Destination, " (no space is left there)"),
        408 | 423 | 500 | 502 | 504 => (Class::Interrupted, ""),
        _ => (Class::Unusable, ""),
    };
    Err(Error::new(class, at, format!("the server answers {status}{advice}")))
}

pub(in crate::protocol) fn version(response: &Response) -> Version {
    let size = match response.status() {
        StatusCode::PARTIAL_CONTENT => content_range(response).and_then(|(_, size)| size),
        _ => header(response, CONTENT_LENGTH).and_then(|length| length.parse().ok()),
    };
    let modified = header(response, LAST_MODIFIED);
    Version {
        size,
        mtime: modified.and_then(date).map(|time| Mtime(time.timestamp(), 0)),
        validator: header(response, ETAG).or(modified).map(String::from),
        stamp: None,
    }
}

/// Gives the range sent, and the size of the file.
pub(in crate::protocol) fn content_range(response: &Response) -> Option<(ByteRange, Option<u64>)> {
    let text = header(response, CONTENT_RANGE)?.strip_prefix("bytes")?;
    let (range, size) = text.trim_start_matches([' ', '=']).split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let end = last.parse::<u64>().ok()?.checked_add(1)?;
    Some((ByteRange::between(first.parse().ok()?, end), size.parse().ok()))
}

pub(super) fn is_html(response: &Response) -> bool {
    header(response, CONTENT_TYPE).is_none_or(|kind| kind.to_ascii_lowercase().contains("html"))
}

/// Whether it says that it is a page. [`is_html`] also takes one that says nothing.
pub(super) fn is_declared_html(response: &Response) -> bool {
    is_html(response) && has_type(response)
}

/// Whether a redirect has led from a file that is no page, by its name, to a page with another name, or
/// from anywhere to a page that is named like a login.
pub(super) fn is_diverted(file: &Location, response: &Response) -> bool {
    let ending = |name: &str| name.rsplit_once('.').map(|(_, end)| end.to_ascii_lowercase());
    let asked = file.name().and_then(|name| ending(&name.to_string_lossy()));
    let sent = response.url().path_segments().and_then(|mut parts| ending(parts.next_back()?));
    let is_data = |end: &str| {
        end.len() <= 7
            && end.chars().all(|c| c.is_ascii_alphanumeric())
            && end.contains(|c: char| c.is_ascii_alphabetic())
            && !["htm", "php", "asp", "jsp", "cgi"].iter().any(|page| end.contains(page))
    };
    let is_login = |path: &str| {
        let mut words = path.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '-');
        let signs = [
            "login",
            "logon",
            "signin",
            "sign_in",
            "sign-in",
            "authorize",
            "oauth",
            "oauth2",
            "sso",
            "idp",
        ];
        words.any(|word| signs.iter().any(|sign| word.eq_ignore_ascii_case(sign)))
    };
    is_declared_html(response)
        && !file.names_folder()
        && !response.headers().contains_key(reqwest::header::CONTENT_DISPOSITION)
        && ((asked != sent && asked.is_some_and(|end| is_data(&end)))
            || (is_login(response.url().path()) && !is_login(&file.uri())))
}

pub(super) fn has_type(response: &Response) -> bool {
    header(response, CONTENT_TYPE).is_some()
}

/// Whether a cut connection can be told from the end of the body.
pub(super) fn has_framing(response: &Response) -> bool {
    header(response, CONTENT_LENGTH).or(header(response, TRANSFER_ENCODING)).is_some()
}

pub(super) fn asks_for_pause(response: &Response) -> bool {
    response.status() == StatusCode::TOO_MANY_REQUESTS || retry_after(response).is_some()
}

fn retry_after(response: &Response) -> Option<Duration> {
    let text = header(response, RETRY_AFTER)?;
    let until = || (date(text)?.to_utc() - Utc::now()).to_std().ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

pub(super) fn date(text: &str) -> Option<DateTime<FixedOffset>> {
    DateTime::parse_from_rfc2822(text).ok()
}

fn header(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok().map(str::trim)
}

/// Gives the major and minor version, if the server is XRootD. Version 5.5 escapes no name in its
/// listings, and reads no escape in the destination of a `MOVE`.
pub(super) fn xrootd_version(response: &Response) -> Option<(u32, u32)> {
    let server = response.headers().get(reqwest::header::SERVER)?.to_str().ok()?;
    let mut numbers = server.strip_prefix("XrootD/v")?.split('.').map(str::parse);
    numbers.next()?.ok().zip(numbers.next()?.ok())
}

/// XRootD cuts a name at its question mark, even an escaped one, and would take another file for it.
pub(super) fn check_xrootd_name(at: &Location) -> Result<()> {
    match at.server_path().contains(&b'?') {
        true => {
            Err(Error::new(Class::Unusable, at, "XRootD cannot carry a name with a question mark"))
        }
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn with(name: HeaderName, value: &str) -> Response {
        hyper::Response::builder().header(name, value).body("").unwrap().into()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_range_is_read_as_it_was_written(first: u32, length in 1..u64::from(u32::MAX), size: Option<u64>) {
            let range = ByteRange { offset: first.into(), length };
            let text = format!("bytes {first}-{}/{}", range.end() - 1, size.map_or("*".into(), |size| size.to_string()));
            prop_assert_eq!(content_range(&with(CONTENT_RANGE, &text)), Some((range, size)));
        }

        #[test]
        fn no_header_gives_a_range_that_overflows(text in "bytes[ =](0|9|18446744073709551615|[-/* ]){0,6}") {
            if let Some((range, _)) = content_range(&with(CONTENT_RANGE, &text)) {
                prop_assert!(range.offset.checked_add(range.length).is_some());
            }
            prop_assert_eq!(retry_after(&with(RETRY_AFTER, &text)), None);
        }
    }
}
