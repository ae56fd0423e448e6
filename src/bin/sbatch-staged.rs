//! The program `sbatch-staged`.

fn main() -> std::process::ExitCode {
    restage::sbatch_staged()
}
