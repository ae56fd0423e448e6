//! The manual is true: its examples run as shown, its links resolve and its messages exist.
//!
//! In the quickstart and the recipes, a block that opens with `sh file=NAME` or the like is saved
//! as that file, and a `console` block is a session. Its `$ ` lines are run, and the other lines
//! are their output, in which `...` stands for any lines. Between two sessions the jobs end.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use restage_testkit::{Cluster, Kind, Nginx, Protocol, Sandbox, Server, age, wait_until};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Whether a submission prints this depends on the site, so only a page that shows it checks it.
const UNWATCHED: &str = "restage: no daemon or cron line watches this run";

/// Slurm counts from here, so a fresh one gives the ids that the pages show.
const FIRST_ID: &str = "FirstJobId=4101";

/// A Markdown file.
struct Page {
    path: PathBuf,
    /// The lines outside fenced blocks.
    prose: Vec<String>,
    blocks: Vec<Block>,
}

/// A fenced block.
struct Block {
    /// The anchor of the nearest heading above it.
    section: String,
    /// What follows the opening fence.
    info: String,
    text: String,
}

impl Page {
    fn read(path: impl AsRef<Path>) -> Self {
        let path = Path::new(PROJECT).join(path);
        let text = fs::read_to_string(&path).unwrap();
        let mut page = Self { path, prose: Vec::new(), blocks: Vec::new() };
        let mut section = String::new();
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            let Some((indent, info)) = line.split_once("```") else {
                section = anchor(line).unwrap_or(section);
                page.prose.push(line.into());
                continue;
            };
            let inside = lines.by_ref().take_while(|line| line.trim() != "```");
            let text =
                inside.map(|line| format!("{}\n", line.strip_prefix(indent).unwrap_or(line)));
            page.blocks.push(Block {
                section: section.clone(),
                info: info.into(),
                text: text.collect(),
            });
        }
        page
    }

    /// Reads the README and all pages under `docs`.
    fn all() -> Vec<Self> {
        let paths = files_below(&Path::new(PROJECT).join("docs"), "md");
        paths.into_iter().chain(["README.md".into()]).map(Self::read).collect()
    }

    fn links(&self) -> impl Iterator<Item = &str> {
        self.prose
            .iter()
            .flat_map(|line| line.split("](").skip(1))
            .map(|rest| rest.split(')').next().unwrap())
    }
}

/// Gives the anchor that GitHub makes of `line`, if that is a heading.
fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')?;
    let title = title.to_lowercase().replace(' ', "-");
    Some(title.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect())
}

fn files_below(path: &Path, extension: &str) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => {
            entries.flat_map(|entry| files_below(&entry.unwrap().path(), extension)).collect()
        }
        Err(_) if path.extension().is_some_and(|own| own == extension) => vec![path.into()],
        Err(_) => Vec::new(),
    }
}

/// The reader's world: a Slurm, the web server `data.example` and the SSH host `lab`.
struct Site {
    cluster: Cluster,
    /// Each name in the pages, with what stands for it here.
    names: Vec<(&'static str, String)>,
    _servers: (Nginx, Server),
}

impl Site {
    fn start(nodes: usize) -> Self {
        let mut cluster = if nodes == 1 {
            Cluster::with(Kind::Slurm, FIRST_ID)
        } else {
            let cluster = Cluster::of_nodes(nodes);
            cluster
                .sh(&format!("echo {FIRST_ID} >> $SLURM_CONF && scontrol reconfigure"))
                .succeeds();
            cluster
        };
        let servers = (Nginx::start(&cluster), Server::start(&mut cluster, Protocol::Ssh));
        cluster.configure("scheduler: {name: slurm}");
        let snakemake = format!(
            "exec {PROJECT}/target/tools/snakemake/bin/snakemake \"$@\" \
             --seconds-between-status-checks 1 --max-status-checks-per-second 10 --scheduler greedy"
        );
        cluster.write_program("bin/snakemake", &snakemake);
        let sequence = format!("{}\n", "GATTACA".repeat(10)).repeat(20_000);
        let genome = (1..=3).map(|number| format!(">chr{number}\n{sequence}")).collect::<String>();
        age(&cluster.write("www/ref.fa", genome), 1);
        for number in 1..=3 {
            let reads = "@read\nGATTACA\n+\nIIIIIII\n".repeat(1000 * number);
            cluster.write(format!("www/project/reads/{number}.fq"), reads);
        }
        cluster.write("www/project/sim/checkpoint", "0\n");
        cluster.sh("mkdir scratch && tar -czf www/reads.tar.gz -C www/project reads").succeeds();
        let path = |relative| cluster.path(relative).display().to_string();
        let names = vec![
            ("https://data.example", servers.0.url()),
            ("/tmp/db", path("tmp-db")),
            ("/project/", path("www/project/")),
        ];
        Self { cluster, names, _servers: servers }
    }

    fn localize(&self, text: &str) -> String {
        self.names.iter().fold(text.into(), |text, (shown, real)| text.replace(shown, real))
    }

    /// Gives `output` with the names that the pages use.
    fn as_shown(&self, output: &str) -> String {
        let text = self
            .names
            .iter()
            .fold(output.to_owned(), |text, (shown, real)| text.replace(real, shown));
        self.cluster.abridge(&text).replace("~/scratch", "/scratch/you").replace('~', "/home/you")
    }

    /// Follows the blocks as a reader would, and fails with all output that differs from theirs.
    fn follow<'a>(&self, blocks: impl Iterator<Item = &'a Block>) {
        let mut differences = String::new();
        let mut commands = 0;
        for block in blocks {
            if let Some((_, name)) = block.info.split_once(" file=") {
                self.cluster.write(name, self.localize(&block.text));
            } else if block.info == "console" {
                for step in format!("\n{}", block.text).split("\n$ ").skip(1) {
                    let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
                    differences.extend(self.difference(command, shown));
                    commands += 1;
                }
                self.wait_for_jobs();
            }
        }
        assert!(commands > 0, "there is no session to run");
        assert!(differences.is_empty(), "these commands print something else:\n{differences}");
    }

    /// Runs `command`, and describes its result unless that is as `shown`.
    fn difference(&self, command: &str, shown: &str) -> Option<String> {
        let ran = self.cluster.sh(&format!("exec 2>&1; {}", self.localize(command)));
        let output = self.as_shown(&ran.stdout);
        let counts = |line: &&str| !line.starts_with(UNWATCHED) || shown.contains(UNWATCHED);
        let printed: Vec<_> = output.lines().filter(counts).map(masked).collect();
        let expected: Vec<_> = shown.lines().map(masked).collect();
        let should_succeed = !shown.lines().any(|line| line.starts_with("error:"));
        let is_true = fits(&expected, &printed) && (ran.code == Some(0)) == should_succeed;
        (!is_true).then(|| format!("$ {command}\n{output}(exit status {:?})\n", ran.code))
    }

    /// Waits until all jobs have ended, or until a job that the reader has held has its input.
    fn wait_for_jobs(&self) {
        let is_held = |run: &serde_json::Value| {
            let mut jobs = run["jobs"].as_array().unwrap().iter();
            run["state"] == "waiting" && jobs.any(|job| job["state"] == "held")
        };
        wait_until("the session's jobs have ended", || {
            self.cluster.queued().is_empty()
                || self
                    .cluster
                    .sh("restage status --json")
                    .json()
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(is_held)
        });
    }
}

/// Gives `line` without the widths of its columns, and with `*` for dates, times and rates.
fn masked(line: &str) -> String {
    let mut words: Vec<&str> = Vec::new();
    for word in line.split_whitespace() {
        let bare = word.trim_matches(['(', ')', ',', ':']);
        let shape: String =
            bare.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        if bare == "s" || bare.ends_with("B/s") {
            words.pop();
            words.push("*");
        } else if ["0000-00-00", "00:00", "00:00:00"].contains(&&*shape) {
            words.push("*");
        } else {
            words.push(word);
        }
    }
    words.join(" ")
}

/// Whether `printed` is as `shown`, where a line `...` stands for any number of lines.
fn fits(shown: &[String], printed: &[String]) -> bool {
    match shown {
        [] => printed.is_empty(),
        [gap, rest @ ..] if gap == "..." => {
            (0..=printed.len()).any(|skipped| fits(rest, &printed[skipped..]))
        }
        [first, rest @ ..] => printed.first() == Some(first) && fits(rest, &printed[1..]),
    }
}

#[test]
fn the_quickstart_runs_as_shown() {
    Site::start(1).follow(Page::read("docs/quickstart.md").blocks.iter());
}

/// Makes a test of each recipe, which is named after its heading and has so many nodes.
macro_rules! recipes {
    ($($name:ident: $nodes:literal,)*) => {
        const RECIPES: &[&str] = &[$(stringify!($name)),*];
        mod recipe {
            $(#[test]
            fn $name() {
                let page = super::Page::read("docs/recipes.md");
                let is_own = |block: &&super::Block| block.section.replace('-', "_") == stringify!($name);
                super::Site::start($nodes).follow(page.blocks.iter().filter(is_own));
            })*
        }
    };
}

recipes! {
    where_a_folder_lands: 1,
    a_reference_genome: 1,
    a_tarball: 1,
    an_array: 1,
    a_chain_with_checkpoints: 1,
    logs_of_failed_jobs: 1,
    node_local_disks: 2,
    snakemake: 1,
}

#[test]
fn no_session_is_left_without_a_test() {
    for page in Page::all().iter().filter(|page| !page.path.ends_with("quickstart.md")) {
        for Block { section, .. } in page.blocks.iter().filter(|block| block.info == "console") {
            let is_run =
                page.path.ends_with("recipes.md") && RECIPES.contains(&&*section.replace('-', "_"));
            assert!(is_run, "no test runs {}#{section}", page.path.display());
        }
    }
}

#[test]
fn the_directives_and_settings_of_all_pages_are_accepted() {
    let sandbox = Sandbox::new();
    sandbox.write("empty.sh", "#STAGEIN a -> b\n");
    let mut accepted = BTreeSet::new();
    for block in Page::all().iter().flat_map(|page| &page.blocks) {
        let language = block.info.split(' ').next().unwrap();
        let command = match language {
            "sh" if block.text.lines().any(|line| line.starts_with("#STAGE")) => {
                "restage plan example case7"
            }
            "yaml" => "RESTAGE_CONFIG=example restage plan empty.sh",
            _ => continue,
        };
        sandbox.write("example", &block.text);
        let ran = sandbox.sh(command);
        assert_eq!(ran.code, Some(0), "{}{}", block.text, ran.stderr);
        accepted.insert(language.to_owned());
    }
    assert_eq!(accepted.len(), 2);
}

#[test]
fn each_link_resolves_and_the_readme_lists_each_page() {
    let pages = Page::all();
    let mut broken = Vec::new();
    for page in &pages {
        for link in page.links().filter(|link| !link.contains("://")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            let has_section = || {
                Page::read(&target)
                    .prose
                    .iter()
                    .any(|line| anchor(line).as_deref() == Some(section))
            };
            if !target.exists() || !(section.is_empty() || has_section()) {
                broken.push(format!("{}: {link}", page.path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    let readme = Page::read("README.md");
    for page in pages.iter().filter(|page| page.path != readme.path) {
        assert!(
            readme.links().any(|link| page.path.ends_with(link)),
            "the README lacks {}",
            page.path.display()
        );
    }
}

/// A message is the code in a table's first column. Capitals, such as `PATH`, stand for what varies.
#[test]
fn each_message_under_troubleshooting_is_in_the_source() {
    let project = Path::new(PROJECT);
    let crates =
        [".", "base", "lfs-ext", "nodes", "planner", "recovery-daemon", "scheduler", "transfer"];
    let files = crates.iter().flat_map(|name| files_below(&project.join(name).join("src"), "rs"));
    let mut source = fs::read_to_string(project.join("packaging/job_submit.lua")).unwrap();
    for file in files.filter(|file| !file.ends_with("tests.rs")) {
        let text = fs::read_to_string(file).unwrap();
        let code = text.lines().map(str::trim).take_while(|line| !line.ends_with("mod tests {"));
        // A literal that is continued with a backslash becomes whole.
        source.extend(
            code.filter(|line| !line.starts_with("//")).map(|line| line.trim_end_matches('\\')),
        );
    }
    let variables =
        ["COMMAND", "ID", "LIMIT", "N", "NAME", "OSTS", "PATH", "PHASE", "SIZE", "STATUS", "URL"];
    let page = Page::read("docs/troubleshooting.md");
    let cells = page.prose.iter().filter_map(|line| line.strip_prefix("| ")?.split(" | ").next());
    let messages: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(messages.len() > 20, "{messages:#?}");
    let is_there = |message: &str| {
        let words: Vec<_> = message.split(' ').collect();
        let mut parts = words.split(|word| variables.contains(&word.trim_end_matches([',', ':'])));
        parts.all(|part| source.contains(&part.join(" ")))
    };
    let missing: Vec<_> = messages.into_iter().filter(|message| !is_there(message)).collect();
    assert!(missing.is_empty(), "{missing:#?}");
}

#[test]
fn each_man_page_has_an_example_of_its_command_and_cross_references() {
    let sandbox = Sandbox::new();
    sandbox.sh("restage generate share").succeeds();
    let names = sandbox.names("share/man/man1");
    assert!(names.len() > 30, "{names:?}");
    for name in names {
        let text = sandbox
            .sh(&format!("mandoc -T ascii share/man/man1/{name} | sed 's/.\\x08//g'"))
            .stdout;
        let (_, examples) = text.split_once("\nEXAMPLES\n").unwrap_or_else(|| panic!("{text}"));
        let (examples, related) = examples.split_once("\nSEE ALSO\n").unwrap();
        let command = name.trim_end_matches(".1").replace('-', " ");
        assert!(examples.replace('-', " ").contains(&command) && related.contains("(1)"), "{text}");
    }
}
