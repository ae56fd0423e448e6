//! A Lustre file system whose OSTs a test can take away.
//!
//! It is a stand-in, served through FUSE, that fails the test on each call that hangs on a real
//! one. With `RESTAGE_TEST_LUSTRE=MOUNT` and `RESTAGE_TEST_LOSE_OST=COMMAND`, which gets the OST's
//! index, [`Lustre::attach`] uses a real one.

mod fuse;
mod ioctl;
mod mds;
mod model;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use fuser::{BackgroundSession, Config, MountOption, SessionACL};
use tempfile::TempDir;

pub use self::model::Requests;
use self::model::{Model, Ost};
use crate::Sandbox;

/// Its folder is the sandbox's `$SCRATCH`, and `scratch` there is a link to it.
pub struct Lustre {
    pub folder: PathBuf,
    model: Option<Arc<Mutex<Model>>>,
    _session: Option<BackgroundSession>,
    _mount_point: Option<TempDir>,
}

impl Lustre {
    pub fn attach(sandbox: &mut Sandbox) -> Self {
        let Some(mount) = std::env::var_os("RESTAGE_TEST_LUSTRE") else {
            return Self::stand_in(sandbox, 8);
        };
        // It is left behind, as removing it would touch damaged files.
        let folder = tempfile::tempdir_in(mount).unwrap().keep();
        Self { folder, model: None, _session: None, _mount_point: None }.linked(sandbox)
    }

    pub fn stand_in(sandbox: &mut Sandbox, osts: u32) -> Self {
        let (point, model) = (tempfile::tempdir().unwrap(), Arc::new(Mutex::new(Model::new(osts))));
        let mut config = Config::default();
        config.acl =
            if rustix::process::geteuid().is_root() { SessionACL::All } else { SessionACL::Owner };
        config.mount_options.push(MountOption::FSName("stand-in@tcp:/scratch".into()));
        let session = fuser::spawn_mount(fuse::Server(model.clone()), &point, &config)
            .expect("the stand-in for Lustre needs FUSE");
        sandbox.set("RESTAGE_LUSTRE_STAND_IN", point.path().join("sys"));
        // Each command then takes one second, and not four, to be sure that an OST is lost.
        let config = ".config/restage/config.yaml";
        sandbox.write(config, sandbox.text(config) + "\nrecovery: {probe_deadline: 6s}\n");
        Self {
            folder: point.path().join("scratch"),
            model: Some(model),
            _session: Some(session),
            _mount_point: Some(point),
        }
        .linked(sandbox)
    }

    fn linked(self, sandbox: &mut Sandbox) -> Self {
        std::fs::create_dir_all(&self.folder).unwrap();
        std::os::unix::fs::symlink(&self.folder, sandbox.path("scratch")).unwrap();
        sandbox.set("SCRATCH", &self.folder);
        self
    }

    /// What loses an OST, also from another thread.
    pub fn loser(&self) -> impl Fn(u32) + Send + Sync + use<> {
        let model = self.model.clone();
        move |ost| match &model {
            Some(model) => model.lock().unwrap().set(ost, Ost::Lost),
            None => {
                let line = format!("{} {ost}", std::env::var("RESTAGE_TEST_LOSE_OST").unwrap());
                assert!(
                    std::process::Command::new("sh")
                        .args(["-c", &line])
                        .status()
                        .unwrap()
                        .success()
                );
            }
        }
    }

    pub fn lose(&self, ost: u32) {
        self.loser()(ost);
    }

    /// Only the stand-in can.
    pub fn bring_back(&self, ost: u32) {
        self.model().set(ost, Ost::Healthy);
    }

    /// Its pings get no answer for `seconds`. Only the stand-in can.
    pub fn silence(&self, ost: u32, seconds: f64) {
        self.model().set(ost, Ost::Silent(std::time::Duration::from_secs_f64(seconds)));
    }

    /// The next `count` pings fail, as after an eviction. Only the stand-in can.
    pub fn fail_pings(&self, count: u32) {
        self.model().failing_pings = count;
    }

    /// It answers its ping, but takes no new objects. Only the stand-in can.
    pub fn close(&self, ost: u32) {
        self.model().mds.closed.insert(ost);
    }

    /// Only the stand-in can.
    pub fn deactivate_on_mds(&self, ost: u32) {
        self.model().mds.deactivated.insert(ost);
    }

    /// Only the stand-in can.
    pub fn deactivate_on_client(&self, ost: u32) {
        self.model().set(ost, Ost::Deactivated);
    }

    /// Takes it out of the file system, as `lctl del_ost` and a remount do. Only the stand-in can.
    pub fn remove(&self, ost: u32) {
        self.model().remove(ost);
    }

    /// Only the stand-in can.
    pub fn add_pool(&self, name: &str, osts: &[u32]) {
        self.model().mds.pools.insert(name.into(), osts.into());
    }

    /// Makes it refuse the newer request for its name, as a 2.14 client does. Only the stand-in can.
    pub fn use_old_client(&self) {
        self.model().is_old_client = true;
    }

    /// Gives the stand-in's `lfs`, which knows `mirror resync` and `mirror verify`.
    pub fn lfs() -> &'static str {
        "[ $2 = verify ] || setfattr -n user.stand-in.resync \"$3\"\n"
    }

    /// Gives what was asked since the last call. Only the stand-in can.
    pub fn take_requests(&self) -> Requests {
        std::mem::take(&mut self.model().requests)
    }

    /// Further writes fail for lack of space, or succeed again. Only the stand-in can.
    pub fn set_full(&self, is_full: bool) {
        self.model().is_full = is_full;
    }

    /// Each `close` reports an exceeded quota, as a file system that writes back late does. Only the stand-in can.
    pub fn fail_at_close(&self) {
        self.model().fails_at_close = true;
    }

    /// No time or mode can be set, as on a share that has one owner for all files. Only the stand-in can.
    pub fn refuse_times_and_modes(&self) {
        self.model().refuses_times_and_modes = true;
    }

    /// The next `count` calls of `unlink` fail. Only the stand-in can.
    pub fn fail_unlinks(&self, count: u32) {
        self.model().failing_unlinks = count;
    }

    /// The most pings that one OST has had under way at once.
    pub fn most_pings_at_once(&self) -> u32 {
        self.model().most_pings
    }

    /// The calls so far that would have hung, which then no longer fail the test.
    pub fn take_hangs(&self) -> Vec<String> {
        std::mem::take(&mut self.model().hangs)
    }

    fn model(&self) -> std::sync::MutexGuard<'_, Model> {
        self.model.as_ref().expect("this needs the stand-in").lock().unwrap()
    }
}

impl Drop for Lustre {
    fn drop(&mut self) {
        // A swap that still waits would keep the mount busy.
        self.model.iter().for_each(|model| model.lock().unwrap().mds.deactivated.extend(0..64));
        let hangs = if self.model.is_some() { self.take_hangs() } else { Vec::new() };
        if std::thread::panicking() {
            eprintln!("calls that would hang on Lustre: {hangs:#?}");
        } else {
            assert!(hangs.is_empty(), "these calls would hang on Lustre: {hangs:#?}");
        }
    }
}
