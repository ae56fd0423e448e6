//! curl and wget.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use restage_transfer::Location;

use super::flags::Known;
use super::{Fetch, Placement, Reading};

const NO_FILE: &str = "it does not save to a file whose name is certain";
const IN_NETRC: &str = "put the login in ~/.netrc";
const IN_CERTIFICATES: &str = "name the certificate in transfer.ca_certificates";
const IN_VARIABLES: &str = "set https_proxy or no_proxy before you submit";

pub(crate) fn curl(arguments: &[OsString], output: Option<&OsStr>, folder: &Path) -> Reading {
    let known = Known {
        plain: "-4 -6 -# -L -O -R -S -f -g -k -n -q -s -v --create-dirs --fail --fail-early --globoff --insecure \
                --location --netrc --netrc-optional --no-progress-meter --progress-bar --remote-name --remote-time \
                --retry-all-errors --retry-connrefused --show-error --silent --verbose --http1.1",
        with_value: "-A -C -m -o -u -x --cacert --connect-timeout --continue-at --limit-rate --max-time --netrc-file \
                     --noproxy --output --output-dir --proxy --retry --retry-delay --retry-max-time --url --user \
                     --user-agent",
    };
    let arguments = known.split(arguments)?;
    let login = arguments
        .login("-u --user --netrc-file", IN_NETRC)
        .or_else(|| arguments.login("-k --insecure --cacert", IN_CERTIFICATES))
        .or_else(|| arguments.login("-x --proxy --noproxy", IN_VARIABLES));
    let exact =
        |source, destination| Fetch::new(source, destination, Placement::Exact).needing(&login);
    if arguments.values(&["-C", "--continue-at"]).any(|offset| offset != "-") {
        return Err("it starts in the middle of the file".into());
    }
    let urls: Vec<_> =
        arguments.operands.iter().copied().chain(arguments.values(&["--url"])).collect();
    let names: Vec<_> = arguments.values(&["-o", "--output", "-O", "--remote-name"]).collect();
    let may_expand = arguments.last(&["-g", "--globoff"]).is_none();
    if may_expand && urls.iter().any(|url| url.as_bytes().find_byteset("[{").is_some()) {
        return Err("its URL is a pattern".into());
    }
    if let ([url], [], Some(output)) = (&urls[..], &names[..], output) {
        return Ok(vec![exact(location(url)?, folder.join(output))]);
    }
    if urls.len() != names.len() || (urls.len() > 1 && arguments.last(&["--url"]).is_some()) {
        return Err(NO_FILE.into());
    }
    let folder = folder.join(arguments.last(&["--output-dir"]).unwrap_or_default());
    let fetch = |(url, name): (&OsStr, &OsStr)| {
        // curl takes the name as the URL has it, without decoding.
        let path = url.as_bytes().split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
        let name = if name.is_empty() {
            path.rsplit_str("/").next().unwrap_or_default()
        } else {
            name.as_bytes()
        };
        if matches!(name, b"" | b"-") {
            return Err(NO_FILE.into());
        }
        Ok(exact(location(url)?, folder.join(OsStr::from_bytes(name))))
    };
    urls.into_iter().zip(names).map(fetch).collect()
}

pub(crate) fn wget(arguments: &[OsString], output: Option<&OsStr>, folder: &Path) -> Reading {
    let known = Known {
        plain: "-4 -6 -N -c -q -v -nc -nv --continue --no-check-certificate --no-clobber --no-proxy --no-verbose \
                --progress --quiet --retry-connrefused --show-progress --timestamping --verbose \
                --no-use-server-timestamps",
        with_value: "-O -P -T -U -o -t -w --ca-certificate --directory-prefix --limit-rate --output-document \
                     --output-file --password --timeout --tries --user --user-agent --wait --waitretry",
    };
    let arguments = known.split(arguments)?;
    let login = arguments
        .login("--user --password", IN_NETRC)
        .or_else(|| arguments.login("--no-check-certificate --ca-certificate", IN_CERTIFICATES))
        .or_else(|| arguments.login("--no-proxy", IN_VARIABLES));
    let exact =
        |source, destination| Fetch::new(source, destination, Placement::Exact).needing(&login);
    if let Some(name) = arguments.last(&["-O", "--output-document"]) {
        let name = if name == "-" { output } else { Some(name) };
        let ([url], Some(name)) = (&arguments.operands[..], name) else {
            return Err(NO_FILE.into());
        };
        return Ok(vec![exact(location(url)?, folder.join(name))]);
    }
    let folder = folder.join(arguments.last(&["-P", "--directory-prefix"]).unwrap_or_default());
    let fetch = |url: &&OsStr| {
        let source = location(url)?;
        let name = source
            .name()
            .filter(|_| !source.names_folder() && url.as_bytes().find_byteset("?*").is_none());
        Ok(exact(source, folder.join(name.ok_or(NO_FILE)?)))
    };
    arguments.operands.iter().map(fetch).collect()
}

fn location(url: &OsStr) -> Result<Location, String> {
    let url = url.to_str().filter(|url| url.contains("://")).ok_or("its URL has no scheme")?;
    url.parse()
}
