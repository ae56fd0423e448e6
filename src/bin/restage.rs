fn main() -> std::process::ExitCode {
    restage::restage()
}
