//! The program `lfs-setrecov`.

fn main() -> std::process::ExitCode {
    restage::lfs_setrecov()
}
