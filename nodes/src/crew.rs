//! A data job's workers, one on each of its nodes, and the connections that carry their tasks.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::sync::Arc;

use restage_base::Error;
use restage_planner::UserRuns;
use restage_transfer::Engine;
use restage_transfer::internal::{Answer, Order, Workers};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::launch::Allocation;
use crate::{ControlClient, ControlEvent, ControlServer, JoinToken, Settings};

#[derive(Serialize, Deserialize)]
enum Up {
    /// The worker is on the node with this name.
    Hello(String),
    Answer(Answer),
}

/// The workers of the job in which this process runs.
pub struct Crew<'a> {
    allocation: Allocation<'a>,
    /// The workers end with this task.
    carrier: JoinSet<()>,
}

impl<'a> Crew<'a> {
    /// Starts `restage WORDS... TOKEN [NODE]` on each node, and has `engine` share its work with them.
    /// Returns when all have joined or failed. One that is later than `nodes.start_timeout` still gets a share.
    pub async fn start(
        user_runs: &'a UserRuns,
        settings: &Settings,
        engine: &Engine,
        words: &[&OsStr],
    ) -> Result<Self, Error> {
        let mut allocation = Allocation::find(user_runs).await?;
        let control = ControlServer::open(settings, allocation.here.as_deref())?;
        allocation.launch(control.join_token(), words, (0..allocation.nodes.len()).collect())?;
        let ((workers, orders), (joins, mut joined)) = (engine.coordinate(), unbounded_channel());
        let mut carrier = JoinSet::new();
        carrier.spawn(carry(control, workers.clone(), orders, joins));
        let (nodes, launcher) = (allocation.nodes.clone(), allocation.launcher());
        let (mut missing, deadline): (BTreeSet<_>, _) =
            (nodes.iter().collect(), Instant::now() + settings.start_timeout);
        while !missing.is_empty() {
            tokio::select! {
                Some(node) = joined.recv() => drop(missing.remove(&node)),
                ended = allocation.ended() => {
                    for node in ended.into_iter().map(|at| &nodes[at]).filter(|node| missing.remove(node)) {
                        workers.warn(node, &format!("{launcher} has ended before it came"));
                    }
                }
                () = tokio::time::sleep_until(deadline) => break,
            }
        }
        missing
            .iter()
            .for_each(|node| workers.warn(node, "it has not come in time (nodes.start_timeout)"));
        Ok(Self { allocation, carrier })
    }

    /// Sends the workers home, and gives them a moment to go.
    pub async fn finish(mut self) {
        self.carrier.shutdown().await;
        self.allocation.finish(false).await;
    }
}

async fn carry(
    mut control: ControlServer<Up>,
    workers: Arc<Workers>,
    mut orders: UnboundedReceiver<(usize, Order)>,
    joins: UnboundedSender<String>,
) {
    loop {
        tokio::select! {
            Some((line, order)) = orders.recv() => control.send(line, &order),
            event = control.next() => match event {
                ControlEvent::Said(line, Up::Hello(node)) => {
                    workers.join(line, node.clone());
                    // Nobody waits for one that is late.
                    let _ = joins.send(node);
                }
                ControlEvent::Said(line, Up::Answer(answer)) => workers.hear(line, answer),
                ControlEvent::Gone(line, error) => workers.lose(line, &error.to_string()),
            },
        }
    }
}

/// Lets `engine` work on `node` for the coordinator that `join_token` names, until that is gone.
pub async fn work(join_token: &JoinToken, node: &str, engine: &Engine) -> io::Result<()> {
    let mut line = ControlClient::<Order>::open(join_token).await.map_err(|error| {
        io::Error::other(format!("{node} cannot reach {}: {error}", join_token.coordinator))
    })?;
    line.send(&Up::Hello(node.into()));
    let ((answers, mut answered), (orders, ordered)) =
        (unbounded_channel(), futures::channel::mpsc::unbounded());
    let carry = async {
        loop {
            tokio::select! {
                Some(answer) = answered.recv() => line.send(&Up::Answer(answer)),
                order = line.receive() => if order.map(|order| orders.unbounded_send(order)).is_err() {
                    return;
                },
            }
        }
    };
    let answer = |answer| drop(answers.send(answer));
    tokio::select! {
        () = carry => {}
        () = engine.work(ordered, &answer) => {}
    }
    Ok(())
}
