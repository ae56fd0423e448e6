//! Fills a replacement from the first source that has the right bytes.

use std::path::Path;
use std::sync::Arc;

use restage_lfs_ext::{ByteRange, Claim, redact};
use restage_transfer::{Class, Engine, Location, Source, blocking};

use crate::inspect::Damage;
use crate::replacement::Replacement;

pub(crate) struct Repair<'a> {
    pub engine: &'a Engine,
    pub path: &'a Path,
    pub mode: Option<u32>,
    pub damage: Arc<Damage>,
    pub bytes_fetched: u64,
    pub source: Option<String>,
}

impl Repair<'_> {
    /// A failure leaves the file as it was.
    pub(crate) async fn run(&mut self, claim: Claim) -> Result<(), String> {
        let (mut complaints, mut sources) = (Vec::new(), Vec::new().into_iter());
        if !self.damage.ranges.is_empty() {
            sources = self.sources(&mut complaints).await.into_iter();
            if sources.len() == 0 {
                return Err(complaints.join("; "));
            }
        }
        let (path, damage) = (self.path.to_owned(), self.damage.clone());
        let replacement = blocking(move || Replacement::begin(&path, &damage, claim)).await;
        let replacement = Arc::new(
            replacement.map_err(|error| format!("cannot write its replacement: {error}"))?,
        );
        let mut wanted = self.damage.ranges.clone();
        if wanted.is_empty() {
            wanted = self.faults(&replacement).await?;
        }
        while !wanted.is_empty() {
            let Some(mut source) = sources.next() else { return Err(complaints.join("; ")) };
            let fetched = source.fetch(&wanted, &replacement.file, self.path).await;
            self.bytes_fetched += source.fetched();
            match fetched {
                Err(error) if error.class() == Class::Destination => return Err(error.to_string()),
                Err(error) => complaints.push(error.to_string()),
                Ok(()) => complaints.push(has_changed(source.location())),
            }
            wanted = self.faults(&replacement).await?;
            (self.source, self.mode) = (
                Some(source.location().to_string()),
                self.mode.or(source.mode().map(|mode| mode & 0o755)),
            );
        }
        let (damage, mode, store) = (self.damage.clone(), self.mode, self.engine.hints().clone());
        blocking(move || replacement.publish(&damage, mode, &store))
            .await
            .map_err(|error| error.to_string())
    }

    async fn faults(&self, replacement: &Arc<Replacement>) -> Result<Vec<ByteRange>, String> {
        let (replacement, damage) = (replacement.clone(), self.damage.clone());
        blocking(move || replacement.faults(&damage))
            .await
            .map_err(|error| format!("cannot write its replacement: {error}"))
    }

    /// Those that may have the file, the likeliest first. A source whose validator has changed comes
    /// last: it may only have been touched, and the digests will tell.
    async fn sources(&self, complaints: &mut Vec<String>) -> Vec<Source> {
        let Damage { sources: uris, arrival, .. } = &*self.damage;
        let ask = async |uri: &String, patient| {
            let location: Location = uri.parse().map_err(|reason| {
                format!("{}: {reason}", restage_lfs_ext::printable(redact(uri)))
            })?;
            let source =
                self.engine.source(&location, patient).await.map_err(|error| error.to_string())?;
            if source.size().is_none_or(|size| size == arrival.size) {
                Ok(source)
            } else {
                Err(has_changed(&location))
            }
        };
        let mut answers =
            futures::future::join_all(uris.iter().map(|uri| ask(uri, uris.len() == 1))).await;
        if uris.len() > 1 && answers.iter().all(Result::is_err) {
            answers = futures::future::join_all(uris.iter().map(|uri| ask(uri, true))).await;
        }
        let is_suspect = |source: &Source| {
            arrival.validator.is_some() && source.validator() != arrival.validator.as_deref()
        };
        if matches!(answers.first(), Some(Ok(first)) if is_suspect(first)) {
            answers.rotate_left(1);
        }
        if uris.is_empty() {
            complaints.push("its hints name no source".into());
        }
        answers
            .into_iter()
            .filter_map(|answer| answer.map_err(|complaint| complaints.push(complaint)).ok())
            .collect()
    }
}

fn has_changed(source: &Location) -> String {
    format!("{source}: the source has changed since the file was staged")
}
