//! What a file system has room for, and how much of it this user may take.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use restage_base::blocking;
use restage_lfs_ext::internal::Space;
use restage_lfs_ext::lustre::Mount;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Gives the room of the file system of `folder`, if it tells it.
pub(crate) async fn disk(folder: &Path) -> Option<Space> {
    let folder = folder.to_owned();
    blocking(move || Space::of_disk(&folder)).await
}

/// Gives this user's quota in `folder`, if there is one and a command tells it.
pub(crate) async fn quota(folder: &Path) -> Option<Space> {
    let owned = folder.to_owned();
    let is_lustre = blocking(move || match Mount::of(&owned).ok()? {
        // `lfs quota` asks every OST, and would wait for ever for a lost one.
        Some(mount) => mount.probe(TIMEOUT).ok()?.lost.is_empty().then_some(true),
        None => Some(false),
    });
    let mut command;
    if is_lustre.await? {
        command = tokio::process::Command::new("lfs");
        command.args(["quota", "-q", "-u", &rustix::process::geteuid().as_raw().to_string()]);
    } else {
        command = tokio::process::Command::new("quota");
        command.args([
            "--no-wrap",
            "--verbose",
            "--hide-device",
            "--show-mntpoint",
            "--raw-grace",
            "-f",
        ]);
    }
    command.arg(folder).stdin(Stdio::null()).env("LC_ALL", "C").kill_on_drop(true);
    // A user who is over their quota gets exit status 1.
    let output = tokio::time::timeout(TIMEOUT, command.output()).await.ok()?.ok()?;
    parse_quota(&String::from_utf8_lossy(&output.stdout))
}

/// After the file system's name, both commands print the KiB used, the soft limit and the hard one.
/// The soft limit counts, as a job may wait for longer than its grace time.
fn parse_quota(text: &str) -> Option<Space> {
    let words = text.split_whitespace().skip_while(|word| !word.starts_with('/'));
    let numbers = words.map(|word| word.trim_matches(['*', '[', ']']).parse::<u64>());
    let numbers: Vec<_> = numbers.skip_while(Result::is_err).map_while(Result::ok).collect();
    let [used, soft, hard, ..] = numbers[..] else { return None };
    let limit = [soft, hard].into_iter().filter(|limit| *limit > 0).min()?;
    Some(Space {
        total: limit.saturating_mul(1024),
        free: limit.saturating_sub(used).saturating_mul(1024),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lower_limit_counts_and_zero_is_none() {
        let quota = |name| {
            let path = format!("{}/../tests/recorded/quota/{name}.txt", env!("CARGO_MANIFEST_DIR"));
            let text =
                String::from_utf8(restage_lfs_ext::read_file(path.as_ref()).unwrap()).unwrap();
            parse_quota(
                text.split_once("--- stdout").unwrap().1.split_once("--- stderr").unwrap().0,
            )
        };
        assert_eq!(quota("within"), Some(Space { total: 10 << 20, free: 7167 << 10 }));
        assert_eq!(quota("over-soft"), Some(Space { total: 10 << 20, free: 0 }));
        assert_eq!((quota("none"), quota("lfs-unsupported")), (None, None));
    }

    #[test]
    fn lfs_wraps_a_long_name_and_brackets_an_uncertain_figure() {
        let text = "/lustre/scratch/some one\n     [24]       0    1024       -       3       0       0       -\n";
        assert_eq!(parse_quota(text), Some(Space { total: 1 << 20, free: 1000 << 10 }));
    }
}
