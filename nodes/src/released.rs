//! The paths under which earlier releases exported what has since moved or been renamed.

use restage_lfs_ext::{Digest, Mtime};

use crate::Store;
pub use crate::{
    ControlClient as Line, ControlEvent as HubEvent, ControlServer as Hub, JoinToken as Ticket,
};

#[doc(hidden)]
impl Store {
    #[deprecated = "use `pin`"]
    pub fn take_up(&self, digest: Digest, size: u64) -> bool {
        self.pin(digest, size)
    }

    #[deprecated = "use `set_mtime`"]
    pub fn date(&self, digest: Digest, mtime: Mtime) {
        self.set_mtime(digest, mtime)
    }

    #[deprecated = "use `invalidate`"]
    pub fn condemn(&self, digest: Digest) {
        self.invalidate(digest)
    }
}

#[doc(hidden)]
impl<In: serde::de::DeserializeOwned + Send + 'static> crate::ControlServer<In> {
    #[deprecated = "use `join_token`"]
    pub fn ticket(&self) -> &crate::JoinToken {
        self.join_token()
    }
}
