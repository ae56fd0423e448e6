//! Reads what an S3 server says in XML.

use percent_encoding::percent_decode_str;
use reqwest::StatusCode;
use restage_lfs_ext::Mtime;

use crate::Location;
use crate::error::{Class, Error};
use crate::protocol::{Version, xml};

/// An `Error` element.
#[derive(Default)]
pub(super) struct Complaint {
    code: String,
    message: String,
    region: Option<String>,
    endpoint: String,
}

impl Complaint {
    pub(super) fn within(answer: &str) -> Option<Self> {
        let mut complaint = Self::default();
        let read = xml::walk(answer, None, |path, text| {
            match path {
                ["Error", "Code"] => complaint.code = text.into(),
                ["Error", "Message"] => complaint.message = text.chars().take(300).collect(),
                ["Error", "Region"] => complaint.region = Some(text.into()),
                ["Error", "Endpoint"] => complaint.endpoint = text.into(),
                ["Error", ..] => {}
                _ => return Err("it is no complaint".into()),
            }
            Ok(())
        });
        read.ok().map(|()| complaint)
    }

    /// Gives the region in which the request should have been made.
    pub(super) fn region(&self) -> Option<String> {
        let last =
            self.endpoint.strip_suffix(".amazonaws.com").and_then(|host| host.rsplit('.').next());
        let named = last
            .map(|name| if name == "s3" { "us-east-1" } else { name.trim_start_matches("s3-") });
        self.region.clone().or(named.map(Into::into))
    }

    /// There is no `status` if the complaint has come as the body of a success.
    pub(super) fn error(&self, at: &Location, status: Option<StatusCode>) -> Error {
        let words = [
            &*status.map(|status| status.to_string()).unwrap_or_default(),
            &self.code,
            &self.message,
        ];
        let said = format!(
            "the server answers {}",
            words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join(": ")
        );
        let (class, reason) = match (status.map(|status| status.as_u16()), &*self.code) {
            (_, "NoSuchBucket") => (Class::Missing, "there is no such bucket".into()),
            (_, "NoSuchUpload") => (Class::Missing, said),
            (Some(404), "" | "NoSuchKey") => (Class::Missing, "there is no such object".into()),
            (Some(401 | 403), _) | (_, "ExpiredToken" | "InvalidToken") => (
                Class::Denied,
                format!(
                    "access is denied, as {said} (credentials are read from AWS_ACCESS_KEY_ID or ~/.aws)"
                ),
            ),
            (Some(429 | 503), _) | (_, "SlowDown") => (Class::Busy(None), said),
            (Some(507), _) => (Class::Destination, said),
            (Some(408 | 500 | 502 | 504), _)
            | (_, "RequestTimeout" | "InternalError" | "BadDigest") => (Class::Interrupted, said),
            (Some(400 | 501), _) if self.message.to_lowercase().contains("checksum") => (
                Class::Unusable,
                format!("{said} (try AWS_REQUEST_CHECKSUM_CALCULATION=when_required)"),
            ),
            _ => (Class::Unusable, said),
        };
        Error::new(class, at, reason)
    }
}

/// One page of a listing.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Page {
    pub objects: Vec<(String, Version)>,
    pub prefixes: Vec<String>,
    /// This parameter and its value lead to the next page.
    pub next: Option<(&'static str, String)>,
}

impl Page {
    /// An error is the reason why the answer cannot be taken for complete.
    pub(super) fn read(answer: &str) -> Result<Self, String> {
        let (mut page, mut object) = (Self::default(), (None, Version::default()));
        let (mut is_cut, mut is_escaped, mut token) = (false, false, None);
        xml::walk(answer, None, |path, text| {
            match path.strip_prefix(&["ListBucketResult"]).ok_or("it is no listing")? {
                ["Contents", "Key"] => object.0 = Some(text.to_owned()),
                ["Contents", "Size"] => object.1.size = text.trim().parse().ok(),
                ["Contents", "ETag"] => {
                    object.1.validator = Some(text.trim().trim_matches('"').into())
                }
                ["Contents", "LastModified"] => {
                    let time = chrono::DateTime::parse_from_rfc3339(text.trim());
                    object.1.mtime = time.ok().map(|time| Mtime(time.timestamp(), 0));
                }
                ["Contents"] => {
                    let (key, version) = std::mem::take(&mut object);
                    page.objects.push((key.ok_or("one of its objects has no key")?, version));
                }
                ["CommonPrefixes", "Prefix"] => page.prefixes.push(text.into()),
                ["IsTruncated"] => is_cut = text.trim().eq_ignore_ascii_case("true"),
                ["EncodingType"] => is_escaped = text.trim() == "url",
                ["NextContinuationToken"] if !text.is_empty() => token = Some(text.to_owned()),
                _ => {}
            }
            Ok(())
        })?;
        let keys = page.objects.iter_mut().map(|(key, _)| key).chain(&mut page.prefixes);
        let mut last = None;
        for key in keys {
            if is_escaped {
                *key = percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into();
            }
            last = last.max(Some(key.clone()));
        }
        page.next = match (token, last) {
            (Some(token), _) => Some(("continuation-token", token)),
            // A server that knows only the first version of the call has no tokens.
            (None, last) if is_cut => Some(("marker", last.ok_or("it is cut short")?)),
            _ => None,
        };
        Ok(page)
    }
}

/// Gives the text of the element `name` directly below the top.
pub(super) fn field(answer: &str, name: &str) -> Option<String> {
    let mut found = None;
    let walked = xml::walk(answer, None, |path, text| {
        if matches!(path, [_, own] if *own == name) {
            found = Some(text.to_owned());
        }
        Ok(())
    });
    walked.ok().and(found)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_redirect_names_its_region_by_its_endpoint() {
        for (host, region) in
            [("b.s3.eu-west-1", "eu-west-1"), ("b.s3-us-west-2", "us-west-2"), ("s3", "us-east-1")]
        {
            let answer = format!("<Error><Endpoint>{host}.amazonaws.com</Endpoint></Error>");
            assert_eq!(Complaint::within(&answer).unwrap().region().unwrap(), region);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_key_survives_a_page_and_a_cut_page_leads_on(key in "[ +%&</.aé\x01]{1,9}", is_escaped: bool, cut in 1..60usize) {
            let (written, kind) = match is_escaped {
                true => (url::form_urlencoded::byte_serialize(key.as_bytes()).collect(), "url"),
                false => (quick_xml::escape::escape(&key).into_owned(), ""),
            };
            let answer = format!(
                "<ListBucketResult><Contents><Key>{written}</Key></Contents><IsTruncated>true</IsTruncated>\
                 <EncodingType>{kind}</EncodingType></ListBucketResult>"
            );
            let page = Page::read(&answer).unwrap();
            prop_assert_eq!((&page.objects[0].0, page.next), (&key, Some(("marker", key.clone()))));
            prop_assert!(Page::read(&answer[..answer.len() - cut]).is_err());
        }
    }
}
