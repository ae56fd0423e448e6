//! The program `lfs-getrecov`.

fn main() -> std::process::ExitCode {
    restage::lfs_getrecov()
}
