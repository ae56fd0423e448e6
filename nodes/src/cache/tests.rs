use restage_base::Size;
use restage_lfs_ext::internal::write_file;

use super::*;

fn open(folder: &Path, eviction: Eviction) -> Cache {
    let settings =
        Settings { folder: folder.into(), cache_size: Size(30), eviction, ..Settings::default() };
    Cache::open(&settings, "n1").unwrap()
}

fn digest(byte: u8) -> Digest {
    blake3::hash(&[byte; 10]).into()
}

/// Ten bytes, last used `byte` seconds into 1970.
fn add(cache: &Cache, byte: u8) -> bool {
    let (temp, has_room) = (cache.temp(), cache.reserve(&[10])[0]);
    if has_room {
        write_file(&temp, &[byte; 10]).unwrap();
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(byte.into());
        File::open(&temp).unwrap().set_modified(time).unwrap();
        cache.publish(&temp, digest(byte), 10, Some(&byte.to_string())).unwrap();
    }
    has_room
}

fn held(cache: &Cache) -> Vec<u8> {
    (0..9).filter(|byte| cache.digest_of(&byte.to_string()).is_some()).collect()
}

#[test]
fn what_is_in_use_or_reserved_is_never_evicted() {
    let folder = tempfile::tempdir().unwrap();
    let (first, second) = (open(folder.path(), Eviction::Lru), open(folder.path(), Eviction::Lru));
    assert!(add(&first, 1) && add(&first, 2) && first.reserve(&[10])[0]);
    assert!(!add(&second, 3));
    second.pin(digest(1), 10).unwrap();
    drop(first);
    assert!(add(&second, 3) && add(&second, 4) && !add(&second, 5));
    assert_eq!(held(&second), [1, 3, 4]);
}

#[test]
fn a_use_counts_for_lru_and_not_for_fifo_and_nothing_goes_in_vain() {
    for (policy, left) in
        [(Eviction::Lru, [1, 3, 4]), (Eviction::Lfu, [1, 3, 4]), (Eviction::Fifo, [2, 3, 4])]
    {
        let folder = tempfile::tempdir().unwrap();
        assert!((1..=3).all(|byte| add(&open(folder.path(), policy), byte)));
        open(folder.path(), policy).pin(digest(1), 10).unwrap();
        let cache = open(folder.path(), policy);
        assert!(cache.reserve(&[31]) == [false] && held(&cache).len() == 3 && add(&cache, 4));
        assert_eq!(held(&cache), left);
    }
}

#[test]
fn a_damaged_object_is_removed_and_a_dead_process_holds_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let dead = open(folder.path(), Eviction::Lru);
    assert!(add(&dead, 1));
    fs::set_permissions(dead.pin_path(digest(1)), Permissions::from_mode(0o600)).unwrap();
    write_file(&dead.pin_path(digest(1)), &[2; 10]).unwrap();
    dead.reserved.unlock().unwrap();
    let cache = open(folder.path(), Eviction::Lru);
    assert_eq!((cache.pin(digest(1), 10), FileKind::of(&dead.lease)), (None, None));
    assert_eq!(FileKind::of(&cache.object(digest(1))), None);
}
