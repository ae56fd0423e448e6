//! The program `restage`.

fn main() -> std::process::ExitCode {
    restage::restage()
}
