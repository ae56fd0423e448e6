//! The URI schemes that a transfer may name.

use std::collections::BTreeSet;
use std::sync::Mutex;

use restage_base::lock;

use super::settings::Settings;
use super::{PROTOCOLS, tool};

/// The schemes of the tools of every engine so far. Only [`Schemes::OfEngines`] reads it.
static OF_ENGINES: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Which schemes a parser accepts besides those that restage ships.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Schemes {
    /// It accepts these.
    Configured(BTreeSet<String>),
    /// It accepts all, and leaves it to the engine to refuse one.
    Any,
    /// It accepts those of all engines that this process has made, as
    /// [`Transfer::parse`](crate::Transfer::parse) does. The result then depends on the order of
    /// calls, so restage itself never asks for this.
    #[default]
    OfEngines,
}

impl Schemes {
    /// Gives the schemes of the tools in `settings`.
    pub fn of(settings: &Settings) -> Self {
        Self::Configured(settings.tools.keys().cloned().collect())
    }

    pub(crate) fn note_engine(settings: &Settings) {
        lock(&OF_ENGINES).extend(settings.tools.keys().cloned());
    }

    /// Gives all that are accepted, or `None` if any is.
    pub(crate) fn names(&self) -> Option<BTreeSet<String>> {
        let mut names = match self {
            Self::Configured(names) => names.clone(),
            Self::Any => return None,
            Self::OfEngines => lock(&OF_ENGINES).clone(),
        };
        names.extend(
            PROTOCOLS.iter().flat_map(|(schemes, _)| *schemes).map(|name| name.to_string()),
        );
        names.extend(tool::SHIPPED.keys().cloned());
        Some(names)
    }
}
