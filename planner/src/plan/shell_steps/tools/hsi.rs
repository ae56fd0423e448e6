//! HPSS's client, whose own commands follow its options: `get LOCAL : ARCHIVED`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use restage_transfer::Location;
use restage_transfer::internal::Login;

use super::flags::Known;
use super::{Fetch, Placement, Reading};

pub(crate) fn read(arguments: &[OsString], folder: &Path) -> Reading {
    let known = Known { plain: "-P -q -v", with_value: "-A -O -a -c -h -k -l -p" };
    let arguments = known.split(arguments)?;
    let text =
        |names| arguments.last(names).map(|value| value.to_string_lossy()).unwrap_or_default();
    let mut login = Login::new(&text(&["-l"]));
    for (option, name) in
        [("-A", "auth"), ("-k", "keytab"), ("-c", "credentials"), ("-a", "account"), ("-p", "port")]
    {
        match arguments.last(&[option]) {
            // A repair has another working folder.
            Some(file) if matches!(option, "-k" | "-c") => {
                login.add(name, folder.join(file).as_os_str())
            }
            Some(value) => login.add(name, value),
            None => {}
        }
    }
    let authority = login.at(&text(&["-h"]));
    let line: Option<Vec<_>> = arguments.operands.iter().map(|word| word.to_str()).collect();
    let line = line.ok_or("its command is not text")?.join(" ");
    if line.contains(['*', '?', '[', '{', '|', '"', '\'', '\\', '<', '>', '$', '~']) {
        return Err("hsi may expand its names".into());
    }
    let (mut here, mut there) = (folder.to_owned(), PathBuf::new());
    let mut fetches = Vec::new();
    for command in line.split([';', '\n']) {
        let words: Vec<_> = command.split_whitespace().collect();
        let mut pairs = Vec::new();
        match words[..] {
            [] | ["quit" | "exit" | "end" | "prompt" | "ls" | "pwd", ..] => {}
            ["cd", path] => there.push(path),
            ["lcd", path] => here.push(path),
            ["get" | "cget" | "recv", ref names @ ..]
                if !names.iter().any(|name| name.starts_with('-')) =>
            {
                let mut names = names;
                while let [first, rest @ ..] = names {
                    names = match rest {
                        [":", archived, rest @ ..] => {
                            pairs.push((Path::new(first), *archived));
                            rest
                        }
                        _ if first.contains(':') => {
                            return Err("a colon needs a blank on each side".into());
                        }
                        _ => {
                            pairs.push((
                                Path::new(first).file_name().ok_or("it names no file")?.as_ref(),
                                *first,
                            ));
                            rest
                        }
                    };
                }
            }
            _ => return Err("only hsi's get, cget, cd and lcd without options are known".into()),
        }
        fetches.extend(pairs.into_iter().map(|(local, archived)| {
            let source = Location::on(
                "hsi",
                &authority,
                there.join(archived).as_os_str().as_encoded_bytes(),
            );
            Fetch::new(source, here.join(local), Placement::Exact)
        }));
    }
    Ok(fetches)
}
