use super::*;

impl Trace {
    /// Each job is a submit time, a width and a run time.
    pub(crate) fn of(processors: u32, jobs: &[(Seconds, u32, u32)]) -> Self {
        let row = |(id, (submit, width, time)): (usize, &(Seconds, u32, u32))| {
            format!("{id} {submit} -1 {time} {width} {}\n", "-1 ".repeat(13))
        };
        let rows: String = jobs.iter().enumerate().map(row).collect();
        parse(format!("; MaxProcs: {processors}\n{rows}")).unwrap()
    }
}

fn parse(text: impl Into<Vec<u8>>) -> Result<Trace, String> {
    let mut reader = Reader::default();
    let lines = Lines::new(io::Cursor::new(text.into()));
    lines.and_then(|lines| reader.read("log", lines)).map_err(|error| error.to_string())?;
    reader.finish()
}

fn recorded(name: &str) -> Vec<u8> {
    let path = format!("{}/../tests/recorded/logs/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    restage_lfs_ext::read_file(path.as_ref()).unwrap()
}

fn jobs(trace: &Trace) -> Vec<(Seconds, u32, u32, u32)> {
    trace.jobs.iter().map(|job| (job.submit, job.width, job.time, job.limit)).collect()
}

fn skipped(trace: &Trace) -> Vec<String> {
    trace.skipped.iter().map(Skipped::to_string).collect()
}

#[test]
fn a_standard_log_is_sorted_and_its_unusable_rows_are_explained() {
    let rest = "1 1 1 1 1 1 -1 -1";
    let trace = parse(format!(
        "; MaxNodes: 4\n; MaxProcs: 16 (cores)\n; UnixStartTime: 90000\n; TimeZone: -3600\n\
         1 50 0 100.4 8 -1 -1 8 600 -1 {rest}\n\
         2\t20\t0\t700\t-1\t-1\t-1\t2\t600\t-1\t{rest}\n\
         3 60 0 -1 8 -1 -1 8 600 -1 {rest}\n\
         4 60 0 5 32 -1 -1 8 600 -1 {rest}\n\
         5 60 0 1,5 8 -1 -1 8 600 -1 {rest}\n\
         6 70 0"
    ))
    .unwrap();
    assert_eq!(jobs(&trace), [(20, 2, 700, 700), (50, 8, 100, 600)]);
    assert_eq!((trace.processors, trace.processors_per_node, trace.origin), (16, 4.0, Some(86400)));
    let reasons = [
        "1 row: no run time: cancelled before its start (at log:7)",
        "1 row: more processors than the machine has (at log:8)",
        "1 row: the run time is not a number (at log:9)",
        "1 row: fewer than 18 fields (at log:10)",
    ];
    assert_eq!(skipped(&trace), reasons);
}

#[test]
fn sacct_gives_the_same_jobs_with_steps_a_prompt_or_repeated() {
    let expected =
        [(0, 6, 4, 600), (0, 4, 3, 129_600), (1, 1, 2, 300), (1, 1, 2, 300), (5, 1, 1, 1)];
    let advised = parse(recorded("sacct-advised")).unwrap();
    assert_eq!((jobs(&advised), advised.processors), (expected.into(), 8));
    let joined = [b"$ sacct -P\n".into(), recorded("sacct-steps"), recorded("sacct-advised")];
    let joined = parse(joined.concat()).unwrap();
    assert_eq!(jobs(&joined), expected);
    let reasons = [
        "1 row: not a job's row (at log:1)",
        "7 rows: a step of a job (first at log:4)",
        "2 rows: a job that has not ended (first at log:10)",
        "5 rows: a repeat of an earlier row (first at log:17)",
    ];
    assert_eq!(skipped(&joined), reasons);
}

#[test]
fn other_columns_of_sacct_serve_too() {
    let shapes = |name| {
        let all = jobs(&parse(recorded(name)).unwrap());
        all.iter().map(|job| (job.1, job.2)).collect::<Vec<_>>()
    };
    assert_eq!(shapes("sacct-raw"), [(6, 4), (4, 3), (1, 1), (1, 2), (1, 2)]);
    assert_eq!(shapes("sacct-tres"), shapes("sacct-raw"));
    let quoted =
        "\"Submit\",\"JobName\",\"Elapsed\",\"NNodes\"\n2025-01-01 10:00,\"a,b\",1:00:00,1.50K";
    assert_eq!(jobs(&parse(quoted).unwrap()), [(0, 1536, 3600, 3600)]);
}

#[test]
fn what_is_no_usable_log_is_refused_with_the_way_to_get_one() {
    let headless = recorded("sacct-advised").split_off(70);
    for (text, words) in [
        (recorded("sacct-default"), "without Submit and Elapsed; use: sacct -aXP"),
        (recorded("sacct-fixed"), "without -P"),
        (headless, "no line names the columns"),
        (b"Dear diary\n".into(), "it is not the Standard Workload Format"),
        (b"\x7fELF\x02\x01\x01\0".into(), "it is not text"),
        (b"".into(), "no job to replay"),
        (b"Submit|Elapsed|NCPUS\n46375.79|1:00|1".into(), "the submit time is not like"),
        (b"Submit|Elapsed|NCPUS\n01/02/2025 10:00|1:00|1".into(), "the submit time is not like"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_pbs_log_gives_one_job_for_each_end() {
    let trace = parse(recorded("pbs")).unwrap();
    let expected = [(0, 1, 2, 2), (0, 1, 2, 2), (0, 12, 5, 600), (0, 4, 4, 129_600), (5, 1, 0, 0)];
    assert_eq!(
        (jobs(&trace), trace.processors, trace.processors_per_node),
        (expected.into(), 14, 6.0)
    );
    assert!(matches!(&skipped(&trace)[..], [only] if only.starts_with("1 row: an array")));
}

#[test]
fn torque_counts_processors_in_its_own_ways() {
    let record = |id, more| {
        format!(
            "01/02/1970 02:00:00;E;{id}.s;user=u account=\"a start=1\" qtime=86000 start=86300 end=86400 {more}\n"
        )
    };
    let forms =
        ["exec_host=a/0-3,6+b/0", "Resource_List.nodes=2:ppn=8+c", "total_execution_slots=3"];
    let trace = parse((1..).zip(forms).map(|(id, more)| record(id, more)).collect::<String>());
    let trace = trace.unwrap();
    assert_eq!(jobs(&trace), [(0, 6, 100, 100), (0, 17, 100, 100), (0, 3, 100, 100)]);
    assert_eq!(trace.origin, Some(86000 + 7200));
}

#[test]
fn no_mangling_of_a_log_causes_a_panic() {
    let mut chance = fastrand::Rng::with_seed(1);
    let logs = ["sacct-steps", "sacct-raw", "sacct-tres", "pbs"].map(recorded);
    for round in 0..2000 {
        let mut log = logs[round % logs.len()].clone();
        for _ in 0..20 {
            let (at, marks) = (chance.usize(..log.len()), b"|;,\"'-:=9 \n.e\xff");
            log[at] = marks[chance.usize(..marks.len())];
        }
        let is_sound = |trace: Trace| trace.jobs.iter().all(|job| job.width <= trace.processors);
        assert!(parse(log).map_or(true, is_sound));
    }
}
