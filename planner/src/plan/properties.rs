//! Whole scripts, generated.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use restage_base::Error;
use restage_scheduler::{CommandLine, Dialect, JobId};

use super::Plan;
use crate::script::phase::Phase;
use crate::{Request, Script};

const PIECES: &[&str] = &[
    "\n#STAGEIN ",
    "\n#STAGEOUT ",
    "\n#PBS ",
    "\n#SBATCH ",
    "\n# stagein",
    "\n",
    "\r\n",
    " ",
    " ",
    " -> ",
    "->",
    "\\",
    "'",
    "\"",
    "`",
    "$",
    "${",
    "}",
    "$(",
    ")",
    "(",
    "$A",
    ":-",
    "$'",
    "~",
    "*",
    "[",
    "]",
    "=",
    "#",
    "<<",
    "E",
    ";",
    "&&",
    "|",
    ">",
    "/",
    "a",
    "é",
    "“",
    "\u{a0}",
    "\t",
    "-",
    "--",
    "-retry",
    "-begin",
    "-size",
    "-J",
    "-W",
    "--array",
    "1-3",
    ":",
    "@",
    "http://",
    "mirror=",
    "cp ",
    "curl -o ",
    "scp ",
    "hsi get ",
    "rsync ",
    "cd ",
    "if ",
    "$PBS_ARRAY_INDEX",
    "\u{feff}",
    "\x1b",
];

fn plan(bytes: &[u8]) -> Result<Plan, Error> {
    let script = Script::read("job".into(), bytes)?;
    let environment = [("A".into(), "x y".into())].into();
    let request = Request::assemble(
        Dialect::of(script.text()),
        script,
        "job".into(),
        CommandLine::default(),
        "/w".into(),
        environment,
    );
    request.for_scheduler(true);
    request.plan_for(&JobId::placeholder(), &Default::default())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 3000, ..Default::default() })]

    #[test]
    fn no_script_panics_or_puts_an_escape_in_its_error(
        pieces in prop::collection::vec(prop::sample::select(PIECES), 0..25),
        bytes in prop::collection::vec(any::<u8>(), 0..4),
    ) {
        if let Err(error) = plan(&[b"#STAGEIN ", pieces.concat().as_bytes(), &bytes].concat()) {
            prop_assert!(matches!(&error, Error::Usage(text) if !text.contains('\x1b')), "{error:?}");
        }
    }

    #[test]
    fn a_quoted_name_reaches_the_stored_plan(name in prop::collection::vec(1..=255u8, 1..12)) {
        let name: Vec<u8> = name.into_iter().filter(|byte| *byte != b'/').chain(*b"x").collect();
        let quoted: String = name.iter().map(|byte| format!("\\x{byte:02x}")).collect();
        let plan = plan(format!("#STAGEIN /$'{quoted}' -> /to/").as_bytes()).unwrap();
        let stored: Plan = restage_lfs_ext::stored::decode(&restage_lfs_ext::stored::encode(&plan).unwrap()).unwrap();
        let source = stored.stage(Phase::In).unwrap().steps[0].transfer().unwrap().source().name().unwrap();
        prop_assert_eq!(source.as_encoded_bytes(), name);
    }
}
