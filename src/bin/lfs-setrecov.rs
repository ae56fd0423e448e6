fn main() -> std::process::ExitCode {
    restage::lfs_setrecov()
}
