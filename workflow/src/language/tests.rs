use super::*;

impl Workflow {
    /// Jobs may run `true`.
    pub(crate) fn of(text: &str) -> Result<Self, String> {
        let text = Text {
            name: "flow".into(),
            path: "/absent/flow".into(),
            bytes: text.replace(';', "\n").into(),
        };
        Self::parse(text, Default::default()).map_err(|error| error.to_string())
    }
}

#[test]
fn each_job_finds_what_the_last_writer_before_it_has_left() {
    let workflow = Workflow::of(
        "mount p d pipe; job a true; job b true; job c true; JOB d true # the last
        parent a child b c; parent b c child d
        volume ref ftp://home.example/data/ 1 GB; volume p scratch 50M
        mount ref a /mydata; mount p a pipe; mount p b in ro; mount p c \\\n in ro
        extract p x sftp://home.example/out.1",
    );
    let workflow = workflow.unwrap();
    let names = |items: &mut dyn Iterator<Item = usize>| {
        items.map(|item| workflow.item_name(item)).collect::<String>()
    };
    let tasks = workflow.tasks.iter().map(|task| {
        format!("{}: {}>{}", task.name, names(&mut task.inputs()), names(&mut task.outputs()))
    });
    assert_eq!(
        tasks.collect::<Vec<_>>(),
        ["a: ref.0>p.1", "b: p.1>", "c: p.1>", "d: p.1>p.2", "extract p: p.2>"]
    );
    assert_eq!((workflow.size(0), workflow.size(1)), (1_000_000_000, 50 << 20));
}

#[test]
fn loops_nest_over_ranges_and_lists() {
    let workflow =
        Workflow::of("for s in x 09..10; for i in 1..2; job $s-${i}b true 'a b' $$i; end; end")
            .unwrap();
    let names: Vec<_> = workflow.tasks.iter().map(|task| &*task.name).collect();
    assert_eq!(names, ["x-1b", "x-2b", "09-1b", "09-2b", "10-1b", "10-2b"]);
    assert_eq!(workflow.to_json()["jobs"][0]["command"].as_array().unwrap()[1..], ["a b", "$i"]);
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    for (text, words) in [
        ("parent a child b; parent b child a", "a -> b -> a\n --> flow:5\n5 | parent b child a"),
        ("parent a child a", "a -> a\n --> flow:4"),
        ("parent a child bb", "no job is called bb\n --> flow:4"),
        ("mount q a x", "no volume is called q"),
        (
            "mount p a x; mount p b x",
            "jobs a and b both write to p, but neither comes first\n --> flow:5",
        ),
        ("mount p a x ro; mount p b x", "job b writes to p and job a reads it"),
        ("mount p a x ro", "no job has written to p before a"),
        ("extract p x out", "no job has written to p"),
        ("mount p a x; mount p a y", "mounts p twice"),
        ("volume q /data; mount p a x; mount q a x/y", "has a volume at x already"),
        ("mount p a ../x", "has no `..`"),
        ("mount p a x; extract p ../x out", "within the volume"),
        ("volume q scratch", "expected volume NAME scratch SIZE"),
        ("volume q scratch 5 parsecs", "is not a size"),
        ("volume q htp://x/y", "did you mean http://?"),
        ("job a true", "line 1 has a job called a already"),
        ("job c absent.sh", "there is no script absent.sh"),
        ("job ../c true", "cannot be a job's name"),
        ("mont p a x", "did you mean mount?"),
        ("for i in 1..2; job $i_x true; end", "did you mean ${i}_x?"),
        ("for i in 2..1; end", "range is empty"),
        ("for i in 1", "has no `end`"),
        ("job 'c true", "a quote is not closed"),
    ] {
        let error =
            Workflow::of(&format!("job a true; job b true; volume p scratch 1M; {text}")).err();
        assert!(error.as_ref().is_some_and(|error| error.contains(words)), "{text}: {error:?}");
    }
}
