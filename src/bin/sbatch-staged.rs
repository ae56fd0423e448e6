fn main() -> std::process::ExitCode {
    restage::sbatch_staged()
}
