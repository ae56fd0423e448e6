//! The program `qsub-staged`.

fn main() -> std::process::ExitCode {
    restage::qsub_staged()
}
