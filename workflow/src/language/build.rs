//! What each statement means. Names may be used before they are declared.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use restage_base::{Error, OsText, Size, closest, printable};
use restage_lfs_ext::{FileKind, open_regular};
use restage_planner::Script;
use restage_transfer::{Schemes, SyntaxError, Transfer};

use super::expand;
use crate::graph::{Extract, Mount, Program, Task, Volume, Work, Workflow};
use crate::text::Text;

const FORMS: [(&str, &str); 5] = [
    ("job", "job NAME SCRIPT [ARGUMENT...]"),
    ("parent", "parent JOB... child JOB..."),
    ("volume", "volume NAME scratch SIZE, or volume NAME SOURCE [SIZE] [key=value...]"),
    ("mount", "mount VOLUME JOB PATH [ro]"),
    ("extract", "extract VOLUME PATH DEST [key=value...]"),
];

/// A `parent` line with more pairs than this becomes a barrier.
const MOST_EDGES: usize = 1000;

/// A message, and perhaps a mend.
struct Complaint(String, Option<String>);

impl<T: Into<String>> From<T> for Complaint {
    fn from(message: T) -> Self {
        Self(message.into(), None)
    }
}

fn bad_transfer(error: SyntaxError) -> Complaint {
    Complaint(error.message, error.mend)
}

#[derive(Default)]
struct Names(HashMap<String, usize>);

impl Names {
    fn add(
        &mut self,
        kind: &str,
        name: &OsStr,
        line_of: impl Fn(usize) -> usize,
    ) -> Result<String, Complaint> {
        let is_plain = |name: &&str| {
            name.len() <= 200
                && name.starts_with(|c: char| c.is_alphanumeric() || c == '_')
                && name.chars().all(|c| c.is_alphanumeric() || "_-+.,=@".contains(c))
        };
        let Some(name) = name.to_str().filter(is_plain) else {
            return Err(Complaint(
                format!("{} cannot be a {kind}'s name", printable(name)),
                Some("use letters, digits and _-+.,=@".into()),
            ));
        };
        match self.0.insert(name.into(), self.0.len()) {
            Some(earlier) => Err(Complaint(
                format!("line {} has a {kind} called {name} already", line_of(earlier)),
                Some("in a loop, put its variable into the name".into()),
            )),
            None => Ok(name.into()),
        }
    }

    fn find(&self, kind: &str, name: &OsStr) -> Result<usize, Complaint> {
        name.to_str().and_then(|name| self.0.get(name)).copied().ok_or_else(|| {
            let (name, mut known) =
                (printable(name), self.0.keys().map(String::as_str).collect::<Vec<_>>());
            known.sort_unstable();
            Complaint(
                format!("no {kind} is called {name}"),
                closest(&name, known).map(|meant| format!("did you mean {meant}?")),
            )
        })
    }
}

#[derive(Default)]
struct Builder {
    folder: PathBuf,
    schemes: Schemes,
    programs: Vec<Program>,
    by_word: HashMap<OsString, usize>,
    interpreted: HashMap<OsString, usize>,
    volumes: Vec<Volume>,
    tasks: Vec<Task>,
    volume_names: Names,
    job_names: Names,
}

pub(super) fn build(text: Text, schemes: Schemes) -> Result<Workflow, Error> {
    let mut builder = Builder { folder: text.folder().into(), schemes, ..Builder::default() };
    let outline = expand::Outline::of(&text)?;
    for pass in [Builder::declare, Builder::connect] {
        outline.statements(&mut |line, words| {
            let known = FORMS.iter().find(|form| words[0].eq_ignore_ascii_case(form.0));
            let keyword = known.map_or_else(
                || Cow::from(printable(&words[0]).to_ascii_lowercase()),
                |form| form.0.into(),
            );
            let result = pass(&mut builder, &keyword, &words[1..], line);
            result.map_err(|Complaint(message, help)| text.refuse(line, message, help))
        })?;
    }
    if builder.tasks.is_empty() {
        return Err(Error::Usage(format!("{} has no job", text.name)));
    }
    let Builder { programs, volumes, tasks, .. } = builder;
    Ok(Workflow { text, programs, volumes, tasks, items: Vec::new(), order: Vec::new() })
}

fn malformed(keyword: &str) -> Complaint {
    match FORMS.iter().find(|form| form.0 == keyword) {
        Some((_, form)) => format!("expected {form}").into(),
        None => {
            let meant = closest(keyword, FORMS.iter().map(|form| form.0).chain(["for", "end"]));
            let help = meant.map_or(
                "a line starts with job, parent, volume, mount, extract, for or end".into(),
                |meant| format!("did you mean {meant}?"),
            );
            Complaint(format!("`{keyword}` is no statement"), Some(help))
        }
    }
}

/// Gives the path without `.` and without a final slash, or `None` if it has `..`.
fn plain_path(word: &OsStr) -> Option<PathBuf> {
    let parts = Path::new(word).components().filter(|part| *part != Component::CurDir);
    parts.map(|part| (part != Component::ParentDir).then_some(part)).collect()
}

impl Builder {
    fn declare(&mut self, keyword: &str, words: &[OsString], line: usize) -> Result<(), Complaint> {
        match (keyword, words) {
            ("job", [name, program, arguments @ ..]) => {
                let name = self.job_names.add("job", name, |job| self.tasks[job].line)?;
                let text = self.interpreted(program, arguments);
                let program = self.program(program)?;
                let work = Work::Job {
                    program,
                    arguments: arguments.into(),
                    text: text.unwrap_or(program),
                };
                self.tasks.push(Task::new(name, line, work));
            }
            ("volume", [name, source, rest @ ..]) => {
                let name =
                    self.volume_names.add("volume", name, |volume| self.volumes[volume].line)?;
                let (size, keys) = rest.split_at(
                    rest.iter().take_while(|word| !word.as_encoded_bytes().contains(&b'=')).count(),
                );
                let size = (!size.is_empty())
                    .then(|| printable(size.join(" ".as_ref())).parse::<Size>())
                    .transpose()?;
                let source = match source.eq_ignore_ascii_case("scratch") {
                    true if size.is_none() || !keys.is_empty() => return Err(malformed(keyword)),
                    true => None,
                    false => {
                        let keys: Vec<_> = keys.iter().cloned().map(Into::into).collect();
                        let (source, nowhere) =
                            (source.clone().into(), OsString::from("/dev/null").into());
                        Some(
                            Transfer::parse_with(
                                &source,
                                &nowhere,
                                &keys,
                                &self.folder,
                                &self.schemes,
                            )
                            .map_err(bad_transfer)?
                            .following_outer_links()
                            .into(),
                        )
                    }
                };
                let size = size.map(|size| size.0);
                self.volumes.push(Volume {
                    name,
                    line,
                    source,
                    size,
                    extracts: Vec::new(),
                    items: Vec::new(),
                });
            }
            ("parent" | "mount" | "extract", _) => {}
            _ => return Err(malformed(keyword)),
        }
        Ok(())
    }

    fn connect(&mut self, keyword: &str, words: &[OsString], line: usize) -> Result<(), Complaint> {
        match (keyword, words) {
            ("job" | "volume", _) => {}
            ("parent", _) => {
                let lists: Vec<_> =
                    words.split(|word| word.eq_ignore_ascii_case("child")).collect();
                let [parents @ [_, ..], children @ [_, ..]] = lists[..] else {
                    return Err(malformed(keyword));
                };
                let mut children: Vec<_> = children
                    .iter()
                    .map(|name| self.job_names.find("job", name))
                    .collect::<Result<_, _>>()?;
                if parents.len().min(children.len()) > 1
                    && parents.len() * children.len() > MOST_EDGES
                {
                    let barrier =
                        Task::new(format!("the barrier {}", self.tasks.len()), line, Work::Barrier);
                    let children = std::mem::replace(&mut children, vec![self.tasks.len()]);
                    self.tasks.push(Task { children, ..barrier });
                }
                for parent in parents {
                    self.tasks[self.job_names.find("job", parent)?].children.extend(&children);
                }
            }
            ("mount", [volume, job, path, access @ ..]) if access.len() < 2 => {
                let (volume, job) =
                    (self.volume_names.find("volume", volume)?, self.job_names.find("job", job)?);
                let is_source = self.volumes[volume].source.is_some();
                let writes = match access.first().map(|word| word.to_str()) {
                    None => !is_source,
                    Some(Some("ro")) => false,
                    Some(Some("rw")) if is_source => {
                        return Err("a source volume is read-only".into());
                    }
                    Some(Some("rw")) => true,
                    _ => return Err(malformed(keyword)),
                };
                let path = plain_path(path).filter(|path| path.file_name().is_some());
                let path = path.ok_or("a mount point is a folder's name, and has no `..`")?;
                // Most jobs have one mount or two, and there may be a million jobs.
                self.tasks[job].mounts.reserve_exact(1);
                self.tasks[job].mounts.push(Mount {
                    volume,
                    line,
                    path,
                    writes,
                    input: None,
                    output: None,
                });
            }
            ("extract", [volume, path, destination, keys @ ..]) => {
                let volume = &mut self.volumes[self.volume_names.find("volume", volume)?];
                if volume.source.is_some() {
                    return Err("only a scratch volume has something to extract".into());
                }
                let path = plain_path(path).ok_or("the path must lie within the volume")?;
                let extract = Extract {
                    path: OsText(path.strip_prefix("/").unwrap_or(&path).into()),
                    destination: OsText(destination.clone()),
                    keys: keys.iter().cloned().map(OsText).collect(),
                    line,
                };
                extract.transfer("/dev/null".as_ref(), &self.folder).map_err(bad_transfer)?;
                volume.extracts.push(extract);
            }
            _ => return Err(malformed(keyword)),
        }
        Ok(())
    }

    /// Gives the script in a command such as `python3 /path/x.py`. A job starts in an empty folder, so the path is absolute.
    fn interpreted(&mut self, program: &OsStr, arguments: &[OsString]) -> Option<usize> {
        const INTERPRETERS: [&str; 11] = [
            "sh", "bash", "dash", "zsh", "tcsh", "python", "perl", "ruby", "julia", "node",
            "Rscript",
        ];
        let name = Path::new(program).file_name()?.to_str()?;
        let name = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let word = arguments.iter().find(|word| !word.as_encoded_bytes().starts_with(b"-"))?;
        (INTERPRETERS.contains(&name) && Path::new(word).is_absolute()).then_some(())?;
        if !self.interpreted.contains_key(word) {
            (FileKind::of(word.as_ref()) == Some(FileKind::File)).then_some(())?;
            self.interpreted.insert(word.clone(), self.programs.len());
            self.programs.push(Program { path: word.into(), script: None });
        }
        self.interpreted.get(word).copied()
    }

    /// Beside the workflow, or else in `PATH`.
    fn program(&mut self, word: &OsStr) -> Result<usize, Complaint> {
        if let Some(known) = self.by_word.get(word) {
            return Ok(*known);
        }
        let search = std::env::var_os("PATH")
            .filter(|_| !word.as_encoded_bytes().contains(&b'/'))
            .unwrap_or_default();
        let folders = std::iter::once(self.folder.clone())
            .chain(std::env::split_paths(&search).filter(|path| path.is_absolute()));
        let path = folders
            .map(|folder| folder.join(word))
            .find(|path| FileKind::of(path) == Some(FileKind::File));
        let path: PathBuf =
            path.ok_or(format!("there is no script {}", printable(word)))?.components().collect();
        let mut head = Vec::new();
        let read = open_regular(&path).and_then(|(file, _)| file.take(4).read_to_end(&mut head));
        read.map_err(|error| format!("cannot read {}: {error}", printable(&path)))?;
        let script = (head != b"\x7fELF")
            .then(|| Script::open(&path))
            .transpose()
            .map_err(|error| error.to_string())?;
        if script.as_ref().is_some_and(Script::has_directives) {
            let message = format!("{} has #STAGEIN or #STAGEOUT lines", printable(word));
            return Err(Complaint(message, Some("in a workflow, use volume and extract".into())));
        }
        self.programs.push(Program { path, script });
        self.by_word.insert(word.into(), self.programs.len() - 1);
        Ok(self.programs.len() - 1)
    }
}
