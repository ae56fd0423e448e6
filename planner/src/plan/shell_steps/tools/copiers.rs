//! The tools that take sources and then a destination.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use restage_transfer::Location;

use super::flags::{Arguments, Known, lost_login};
use super::{Fetch, Placement, Reading};

const NOT_HERE: &str = "its destination is not on this host";
const IN_SSH_CONFIG: &str = "put that in ~/.ssh/config";
/// A login that works with these of ssh's options works without them.
const IDLE_SSH_OPTIONS: [&str; 12] = [
    "batchmode",
    "ciphers",
    "compression",
    "connectionattempts",
    "connecttimeout",
    "forwardagent",
    "forwardx11",
    "loglevel",
    "passwordauthentication",
    "serveralivecountmax",
    "serveraliveinterval",
    "tcpkeepalive",
];

pub(crate) fn cp(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known {
        plain: "-a -d -f -n -p -r -u -v -x -H -L -P -R -T --archive --force --no-clobber --preserve --recursive \
                --update --verbose --dereference --no-dereference --no-target-directory --reflink --sparse \
                --remove-destination --no-preserve",
        with_value: "-t --target-directory",
    };
    let mut arguments = known.split(arguments)?;
    let destination =
        arguments.last(&["-t", "--target-directory"]).or_else(|| arguments.operands.pop());
    let destination = folder.join(destination.ok_or("it has no destination")?);
    let is_exact = arguments.last(&["-T", "--no-target-directory"]).is_some();
    let fetch = |source: &&OsStr| {
        let is_contents = matches!(source.as_bytes(), b"." | [.., b'/', b'.']);
        let placement =
            if is_exact || is_contents { Placement::Exact } else { Placement::IntoExisting };
        Ok(Fetch::new(local(source, folder)?, destination.clone(), placement))
    };
    arguments.operands.iter().map(fetch).collect()
}

pub(crate) fn scp(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known {
        plain: "-4 -6 -A -B -C -O -T -p -q -r -s -v",
        with_value: "-F -J -P -X -c -i -l -o",
    };
    let mut arguments = known.split(arguments)?;
    let login = Login::of(&arguments, "-P")?;
    let destination = here(arguments.operands.pop(), folder)?;
    let fetch = |source: &&OsStr| {
        let is_contents = source.as_bytes().ends_with(b"/.");
        let placement = if is_contents { Placement::Exact } else { Placement::IntoExisting };
        login.fetch("scp", source, folder, &destination, placement)
    };
    arguments.operands.iter().map(fetch).collect()
}

pub(crate) fn rsync(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known {
        plain: "-a -c -g -h -i -l -m -o -p -q -r -s -t -u -v -x -z -A -D -E -H -L -O -P -S -W --archive --checksum \
                --compress --copy-links --delete --human-readable --ignore-existing --info --inplace --links \
                --mkpath --no-g --no-o --no-p --no-group --no-owner --no-perms --no-times --partial --perms \
                --progress --protect-args --quiet --recursive --size-only --sparse --stats --times --update \
                --verbose --whole-file",
        with_value: "-e --rsh --bwlimit --chmod --exclude --exclude-from --include --max-size --min-size --timeout",
    };
    let mut arguments = known.split(arguments)?;
    let shell = arguments.last(&["-e", "--rsh"]).map(|shell| shell.to_string_lossy());
    let shell: Vec<OsString> = shlex::split(&shell.unwrap_or("ssh".into()))
        .into_iter()
        .flatten()
        .map(Into::into)
        .collect();
    let ssh = shell.split_first().filter(|(program, _)| Path::new(program).ends_with("ssh"));
    let known = Known { plain: "-4 -6 -A -C -T -q -x", with_value: "-F -J -c -i -l -o -p" };
    let login = Login::of(&known.split(ssh.ok_or("its remote shell is not ssh")?.1)?, "-p")?;
    let destination = here(arguments.operands.pop(), folder)?;
    let fetch = |source: &&OsStr| {
        if source.as_bytes().contains_str("::") || source.as_bytes().starts_with(b"rsync://") {
            return Err("restage cannot fetch from an rsync daemon".into());
        }
        let is_contents = matches!(source.as_bytes(), [.., b'/' | b':'] | [.., b'/', b'.'] | b".");
        let placement = if is_contents { Placement::Exact } else { Placement::IntoResulting };
        login.fetch("sftp", source, folder, &destination, placement)
    };
    arguments.operands.iter().map(fetch).collect()
}

pub(crate) fn globus(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known {
        plain: "-b -binary -c -cd -create-dest -dbg -fast -nodcau -pp -q -quiet -r -recurse -restart -rst -sync \
                -v -vb -verbose -verbose-perf -verify-checksum -dcpriv -dcsafe",
        with_value: "-bs -block-size -cc -concurrency -cred -p -parallel -rst-interval -rst-retries -rst-timeout \
                     -stall-timeout -sync-level -tcp-bs -tcp-buffer-size",
    };
    // Its options are whole words behind one dash.
    let is_known = |word: &&OsString| {
        known.plain.split(' ').chain(known.with_value.split(' ')).any(|k| k == *word)
    };
    if arguments.iter().any(|word| word.as_bytes().starts_with(b"-") && !is_known(&word)) {
        return Err("one of its options may change what arrives".into());
    }
    let arguments = known.split(arguments)?;
    let login = arguments.login("-cred", "keep the proxy certificate in its usual place");
    let [source, destination] = arguments.operands[..] else {
        return Err("it does not have one source and one destination".into());
    };
    let is_pattern = source.as_bytes().contains(&b'*');
    let (source, to_folder) =
        (Location::parse(source, folder)?, destination.as_bytes().ends_with(b"/"));
    let placement = if to_folder && !source.names_folder() {
        Placement::IntoResulting
    } else {
        Placement::Exact
    };
    let destination = destination
        .as_bytes()
        .strip_prefix(b"file:")
        .filter(|path| !path.starts_with(b"//"))
        .map_or(destination, OsStr::from_bytes);
    Ok(vec![Fetch {
        is_pattern,
        ..Fetch::new(source, here(Some(destination), folder)?, placement).needing(&login)
    }])
}

pub(crate) fn aws(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known {
        plain: "--no-progress --no-sign-request --only-show-errors --quiet --recursive",
        with_value: "--cli-connect-timeout --cli-read-timeout --endpoint-url --exclude --include --profile --region",
    };
    let arguments = known.split(arguments)?;
    let login =
        arguments.login("--endpoint-url --profile", "make that the default profile in ~/.aws");
    let [service, verb, source, destination] = arguments.operands[..] else {
        return Err("only aws s3 cp is known".into());
    };
    let object =
        source.as_bytes().strip_prefix(b"s3://").filter(|_| service == "s3" && verb == "cp");
    let object = object
        .filter(|_| destination != "-")
        .ok_or("only aws s3 cp from s3:// to a file is known")?;
    let (bucket, key) = object.split_at(object.find_byte(b'/').unwrap_or(object.len()));
    let source =
        Location::on("s3", &bucket.to_str_lossy(), if key.is_empty() { b"/" } else { key });
    let placement = if arguments.last(&["--recursive"]).is_some() {
        Placement::Exact
    } else {
        Placement::IntoResulting
    };
    Ok(vec![Fetch::new(source, here(Some(destination), folder)?, placement).needing(&login)])
}

/// What SSH options say about who logs in where.
struct Login {
    user: Option<String>,
    port: Option<String>,
    /// This names an option that a repair would not have.
    lost: Option<String>,
}

impl Login {
    fn of(arguments: &Arguments<'_>, port_option: &str) -> Result<Self, String> {
        let lost = arguments.login("-F -J -i", IN_SSH_CONFIG);
        let text = |value: &OsStr| value.to_string_lossy().into_owned();
        let user = arguments.last(&["-l"]).filter(|_| port_option == "-p").map(text);
        let mut login = Self { user, port: arguments.last(&[port_option]).map(text), lost };
        for option in arguments.values(&["-o"]).map(text) {
            let (key, value) = option.split_once(['=', ' ']).unwrap_or((&option, ""));
            match &*key.to_ascii_lowercase() {
                "port" => login.port = login.port.or(Some(value.into())),
                "user" => login.user = login.user.or(Some(value.into())),
                "hostname" => return Err("an option changes the host".into()),
                key if IDLE_SSH_OPTIONS.contains(&key) => {}
                _ => {
                    _ = login
                        .lost
                        .get_or_insert_with(|| lost_login(&format!("-o {key}"), IN_SSH_CONFIG))
                }
            }
        }
        Ok(login)
    }

    fn fetch(
        &self,
        scheme: &str,
        source: &OsStr,
        folder: &Path,
        to: &Path,
        placement: Placement,
    ) -> Result<Fetch, String> {
        let location = Location::parse(source, folder)?;
        if location.local_path().is_some() {
            return Ok(Fetch::new(location, to.into(), placement));
        }
        let uri = location.uri();
        let authority = uri.split('/').nth(2).unwrap_or_default();
        let path = source
            .as_bytes()
            .strip_prefix(format!("{authority}:").as_bytes())
            .ok_or("its source is a URI")?;
        let name = path.rfind_byte(b'/').map_or(0, |slash| slash + 1);
        if path.find_byteset("$`\\'\"{ ;").is_some() || path[..name].find_byteset("*?[").is_some() {
            return Err("the other host's shell may expand its source".into());
        }
        let user =
            self.user.as_ref().filter(|_| !authority.contains('@')).map(|user| format!("{user}@"));
        let port = self.port.as_ref().map(|port| format!(":{port}"));
        let authority =
            format!("{}{authority}{}", user.unwrap_or_default(), port.unwrap_or_default());
        let source = Location::on(scheme, &authority, path.strip_suffix(b"/.").unwrap_or(path));
        Ok(Fetch {
            is_pattern: path.find_byteset("*?[").is_some(),
            ..Fetch::new(source, to.into(), placement).needing(&self.lost)
        })
    }
}

/// For cp, a colon makes no host name.
fn local(path: &OsStr, folder: &Path) -> Result<Location, String> {
    Location::parse(folder.join(path).as_os_str(), folder)
}

fn here(destination: Option<&OsStr>, folder: &Path) -> Result<PathBuf, String> {
    Location::parse(destination.ok_or("it has no destination")?, folder)?
        .local_path()
        .ok_or(NOT_HERE.into())
}
