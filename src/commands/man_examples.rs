//! The examples and cross-references at the end of each man page.

use clap_mangen::roff::{Roff, bold, roman};

/// What one man page has besides the command's help.
struct Page {
    /// The page's name, such as `restage-cache-prune`.
    name: &'static str,
    /// Each example is a sentence and the command line that it describes.
    examples: &'static [(&'static str, &'static str)],
    /// The names of related pages in section 1, with blanks between them.
    related: &'static str,
    /// The file in `docs` that covers the subject.
    guide: &'static str,
}

/// Gives the sections EXAMPLES and SEE ALSO of the page `name` in roff, if there is such a page.
pub(super) fn sections(name: &str) -> Option<String> {
    let page = PAGES.iter().find(|page| page.name == name)?;
    let mut roff = Roff::new();
    roff.control("SH", ["EXAMPLES"]);
    for (index, (sentence, line)) in page.examples.iter().enumerate() {
        if index > 0 {
            roff.control("PP", []);
        }
        roff.text([roman(format!("{sentence}:"))]);
        // Without filling, a long line is not broken and can still be pasted.
        roff.control("IP", []).control("nf", []).text([bold(*line)]).control("fi", []);
    }
    let mut references = Vec::new();
    for related in page.related.split(' ') {
        if !references.is_empty() {
            references.push(roman(", "));
        }
        references.extend([bold(related), roman("(1)")]);
    }
    roff.control("SH", ["SEE ALSO"]).text(references);
    let guide = format!(
        "The page docs/{} of restage's manual has the details. The packages install it under share/doc/restage.",
        page.guide
    );
    roff.control("PP", []).text([roman(guide)]);
    Some(roff.render())
}

const PAGES: &[Page] = &[
    Page {
        name: "restage",
        examples: &[
            ("Check the installation", "restage doctor"),
            ("Show what a script's directives would do", "restage plan job.sh"),
            ("Submit the script to Slurm", "sbatch-staged job.sh"),
            ("See how your runs stand", "restage status"),
        ],
        related: "sbatch-staged qsub-staged lfs-setrecov lfs-getrecov",
        guide: "quickstart.md",
    },
    Page {
        name: "sbatch-staged",
        examples: &[
            (
                "Submit a script with its stage-in and stage-out",
                "sbatch-staged --time=2:00:00 job.sh",
            ),
            ("Return only when the results have left scratch", "sbatch-staged --wait job.sh"),
            (
                "Submit a script whose source only the transfer nodes can reach",
                "sbatch-staged --no-check job.sh",
            ),
        ],
        related: "sbatch restage restage-plan restage-status restage-retry",
        guide: "directives.md",
    },
    Page {
        name: "qsub-staged",
        examples: &[
            (
                "Submit a script with its stage-in and stage-out",
                "qsub-staged -l walltime=2:00:00 job.sh",
            ),
            ("Return only when the results have left scratch", "qsub-staged -W block=true job.sh"),
        ],
        related: "qsub restage restage-plan restage-status restage-retry",
        guide: "directives.md",
    },
    Page {
        name: "lfs-setrecov",
        examples: &[(
            "Make a file that you copied by hand repairable from either of two sources",
            "lfs-setrecov ref.fa https://data.example/ref.fa lab:/project/ref.fa",
        )],
        related: "lfs-getrecov restage-check",
        guide: "recovery.md",
    },
    Page {
        name: "lfs-getrecov",
        examples: &[
            ("Show where a staged file came from", "lfs-getrecov $SCRATCH/ref.fa"),
            ("Show its size and digest too", "lfs-getrecov --json $SCRATCH/ref.fa"),
        ],
        related: "lfs-setrecov restage-check",
        guide: "recovery.md",
    },
    Page {
        name: "restage-run",
        examples: &[(
            "Try a job script without a cluster, with one argument",
            "restage run job.sh case7",
        )],
        related: "restage-plan sbatch-staged qsub-staged",
        guide: "schedulers.md",
    },
    Page {
        name: "restage-plan",
        examples: &[
            ("Show how a script's directives and variables are read", "restage plan job.sh"),
            ("Do so for a script that takes an argument", "restage plan job.sh case7"),
        ],
        related: "restage-run sbatch-staged qsub-staged",
        guide: "directives.md",
    },
    Page {
        name: "restage-status",
        examples: &[
            ("List your runs", "restage status"),
            ("Show each job of one run, and why it waits or has failed", "restage status 4102"),
            ("Follow it until it is over", "restage status --watch 4102"),
            ("Give a script the state of all runs", "restage status --all --json"),
        ],
        related: "restage-logs restage-retry restage-cancel",
        guide: "commands.md",
    },
    Page {
        name: "restage-logs",
        examples: &[("Read what the data jobs of a run have written", "restage logs 4102")],
        related: "restage-status restage-retry",
        guide: "troubleshooting.md",
    },
    Page {
        name: "restage-cancel",
        examples: &[("Cancel two runs, each with its data jobs", "restage cancel 4102 4105")],
        related: "restage-status restage-retry",
        guide: "schedulers.md",
    },
    Page {
        name: "restage-retry",
        examples: &[
            ("Go on from the step that failed", "restage retry 4102"),
            (
                "Take the results of a failed job away, without running it again",
                "restage retry --stage-out 4102",
            ),
        ],
        related: "restage-status restage-logs",
        guide: "commands.md",
    },
    Page {
        name: "restage-stage-out",
        examples: &[(
            "In a job script, have a folder packed and sent once the job has ended in any way",
            "restage stage-out $out/ lab:/project/$out.tar.zst pack=yes when=always",
        )],
        related: "restage-cp restage-status",
        guide: "directives.md",
    },
    Page {
        name: "restage-cp",
        examples: &[
            (
                "Copy a folder's contents, so that lab:/project/reads/a.fq becomes $SCRATCH/in/a.fq",
                "restage cp lab:/project/reads $SCRATCH/in",
            ),
            (
                "Show what a glob would bring",
                "restage cp --dry-run 'lab:/project/reads/*.fq' $SCRATCH/in/",
            ),
            (
                "Unpack an archive as it arrives",
                "restage cp https://data.example/set.tar.gz $SCRATCH/set/ unpack=yes",
            ),
        ],
        related: "restage-ls restage-check",
        guide: "recipes.md",
    },
    Page {
        name: "restage-ls",
        examples: &[
            ("Test a login, and list a folder", "restage ls lab:/project/reads"),
            (
                "List all that lies below a prefix of a public bucket",
                "restage ls -R s3://anonymous@bucket/run7/",
            ),
        ],
        related: "restage-cp",
        guide: "protocols.md",
    },
    Page {
        name: "restage-check",
        examples: &[
            ("Repair the input of all your waiting jobs, as a cron line would", "restage check"),
            (
                "Read a folder's staged files, and only report the damaged ones",
                "restage check --verify --dry-run $SCRATCH/in",
            ),
            (
                "As root, once the metadata servers have deactivated a lost OST, repair under running jobs",
                "restage check --site --in-place",
            ),
        ],
        related: "restage-daemon restage-layout lfs-getrecov",
        guide: "recovery.md",
    },
    Page {
        name: "restage-daemon",
        examples: &[
            ("Look after your own runs", "restage daemon"),
            (
                "As root, look after all users' runs and log each decision",
                "restage -v daemon --site",
            ),
        ],
        related: "restage-check restage-gate restage-doctor",
        guide: "daemon.md",
    },
    Page {
        name: "restage-gate",
        examples: &[(
            "As root, ask whether a job of the user with the id 1000 may start",
            "restage gate 4102 --user 1000",
        )],
        related: "restage-daemon restage-check",
        guide: "daemon.md",
    },
    Page {
        name: "restage-probe",
        examples: &[("Find the lost OSTs of scratch", "restage probe /scratch")],
        related: "restage-layout restage-check",
        guide: "lustre.md",
    },
    Page {
        name: "restage-layout",
        examples: &[
            ("Draw a file's stripes", "restage layout $SCRATCH/ref.fa"),
            (
                "Show what it would lose with OSTs 2 and 5",
                "restage layout --lost 2,5 $SCRATCH/ref.fa",
            ),
        ],
        related: "restage-probe restage-check",
        guide: "lustre.md",
    },
    Page {
        name: "restage-cache",
        examples: &[
            ("Show what is cached", "restage cache list"),
            ("Empty the cache of all that no run needs", "restage cache prune --all"),
        ],
        related: "restage restage-cp",
        guide: "cache.md",
    },
    Page {
        name: "restage-cache-list",
        examples: &[("Show each entry's size, last use and source", "restage cache list")],
        related: "restage-cache restage-cache-prune",
        guide: "cache.md",
    },
    Page {
        name: "restage-cache-prune",
        examples: &[
            ("Remove what has not been used for 30 days", "restage cache prune --unused 30d"),
            (
                "Show what would go to bring the cache down to 5 GiB",
                "restage cache prune --to 5G --dry-run",
            ),
        ],
        related: "restage-cache restage-cache-list",
        guide: "cache.md",
    },
    Page {
        name: "restage-cache-verify",
        examples: &[("Read the whole cache, and remove damaged entries", "restage cache verify")],
        related: "restage-cache restage-cache-list",
        guide: "cache.md",
    },
    Page {
        name: "restage-report",
        examples: &[("Write a page on the last seven days", "restage report week.html --last 7d")],
        related: "restage-status restage-daemon",
        guide: "operators.md",
    },
    Page {
        name: "restage-bcast",
        examples: &[(
            "In a job script, put a staged database on each node's own disk",
            "restage bcast $SCRATCH/db/ /tmp/db",
        )],
        related: "restage-cp sbatch-staged",
        guide: "nodes.md",
    },
    Page {
        name: "restage-workflow",
        examples: &[
            ("Check a workflow", "restage workflow plan words.workflow"),
            ("Run it on this machine", "restage workflow run words.workflow"),
        ],
        related: "restage restage-snakemake",
        guide: "workflows.md",
    },
    Page {
        name: "restage-workflow-run",
        examples: &[
            (
                "Run each of its jobs as a job of Slurm",
                "restage workflow run words.workflow --scheduler slurm",
            ),
            (
                "Run many short jobs on up to 16 workers",
                "restage workflow run words.workflow --scheduler slurm --pool 16 -- -t 2:00:00",
            ),
        ],
        related: "restage-workflow-plan restage-workflow-status restage-workflow-cancel",
        guide: "workflows.md",
    },
    Page {
        name: "restage-workflow-plan",
        examples: &[
            ("Show what the next run would start, and why", "restage workflow plan words.workflow"),
            ("Print the graph for Graphviz", "restage workflow plan --dot words.workflow"),
        ],
        related: "restage-workflow restage-workflow-run",
        guide: "workflows.md",
    },
    Page {
        name: "restage-workflow-status",
        examples: &[(
            "Show how many jobs are done, and where their logs are",
            "restage workflow status words.workflow",
        )],
        related: "restage-workflow restage-workflow-run",
        guide: "workflows.md",
    },
    Page {
        name: "restage-workflow-cancel",
        examples: &[("Cancel a workflow's jobs", "restage workflow cancel words.workflow")],
        related: "restage-workflow restage-workflow-run",
        guide: "workflows.md",
    },
    Page {
        name: "restage-snakemake",
        examples: &[(
            "Write a profile for snakemake --profile ./profile",
            "restage snakemake profile ./profile --partition=batch",
        )],
        related: "restage restage-workflow",
        guide: "other-tools.md",
    },
    Page {
        name: "restage-snakemake-profile",
        examples: &[(
            "Write a profile that gives each job its rule's threads",
            "restage snakemake profile ./profile --cpus-per-task={threads}",
        )],
        related: "restage-snakemake-submit restage-snakemake-status",
        guide: "other-tools.md",
    },
    Page {
        name: "restage-snakemake-submit",
        examples: &[(
            "Submit a job as the profile has Snakemake do it",
            "restage snakemake submit --partition=batch snakejob.sh",
        )],
        related: "restage-snakemake-profile restage-snakemake-status",
        guide: "other-tools.md",
    },
    Page {
        name: "restage-snakemake-status",
        examples: &[(
            "Print running, success or failed for a job with its data jobs",
            "restage snakemake status 4102",
        )],
        related: "restage-snakemake-submit restage-status",
        guide: "other-tools.md",
    },
    Page {
        name: "restage-simulate",
        examples: &[
            (
                "Replay a job log with 20 seeds, and write a page with charts",
                "restage simulate jobs.swf --rounds 20 --html study.html",
            ),
            (
                "Replay PBS's accounting logs at two loads",
                "restage simulate /var/spool/pbs/server_priv/accounting --load 1,1.2",
            ),
        ],
        related: "restage restage-report",
        guide: "simulator.md",
    },
    Page {
        name: "restage-doctor",
        examples: &[
            ("Check the installation and $SCRATCH", "restage doctor"),
            (
                "Check two other folders that input is staged to",
                "restage doctor /scratch/a /scratch/b",
            ),
        ],
        related: "restage restage-daemon",
        guide: "operators.md",
    },
    Page {
        name: "restage-generate",
        examples: &[(
            "Install the man pages and completions for yourself",
            "restage generate $HOME/.local/share",
        )],
        related: "restage restage-doctor",
        guide: "operators.md",
    },
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ffi::OsString;
    use std::path::Path;

    use clap::Parser;
    use restage_lfs_ext::FileKind;
    use restage_scheduler::Dialect;

    use super::PAGES;
    use crate::commands::{cli, recov};

    #[test]
    fn each_example_is_accepted_by_its_programs_parser() {
        for (_, line) in PAGES.iter().flat_map(|page| page.examples) {
            // No example has a blank within a word.
            let words: Vec<OsString> =
                line.split(' ').map(|word| word.trim_matches('\'').into()).collect();
            let finds_script = |dialect: Dialect| {
                let mut arguments = words[1..].to_vec();
                dialect.take_flag(&mut arguments, "--no-check");
                assert_eq!(dialect.split(&arguments).operands, ["job.sh"], "{line}");
                None
            };
            let error = match words[0].to_str().unwrap() {
                "restage" => cli::Cli::try_parse_from(&words).err(),
                "lfs-setrecov" => recov::Set::try_parse_from(&words).err(),
                "lfs-getrecov" => recov::Get::try_parse_from(&words).err(),
                "sbatch-staged" => finds_script(Dialect::Slurm),
                "qsub-staged" => finds_script(Dialect::Pbs),
                other => panic!("{other} is none of the five programs"),
            };
            assert_eq!(error.map(|error| error.to_string()), None, "{line}");
        }
    }

    #[test]
    fn each_cross_reference_names_a_page_that_exists() {
        let names: BTreeSet<_> =
            PAGES.iter().map(|page| page.name).chain(["sbatch", "qsub"]).collect();
        for page in PAGES {
            for related in page.related.split(' ') {
                assert!(names.contains(related), "{} refers to {related}", page.name);
            }
            let guide = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page.guide);
            assert_eq!(FileKind::of(&guide), Some(FileKind::File), "{}", guide.display());
        }
    }
}
