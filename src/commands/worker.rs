//! `restage worker`, which does one task for a daemon, with one user's ids.

use std::io::Read;
use std::process::ExitCode;

use restage_base::Error;

use crate::context::Context;
use crate::{Outcome, signals, terminal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[arg(long)]
    uid: Option<u32>,
}

pub(crate) async fn main(arguments: Arguments) -> Outcome {
    arguments.uid.into_iter().try_for_each(restage_recovery::become_user)?;
    let serve = async {
        let mut request = Vec::new();
        std::io::stdin().read_to_end(&mut request)?;
        let (context, trouble) = match arguments.uid {
            Some(_) => Context::for_site_worker()?,
            None => (Context::load()?, None),
        };
        let served = signals::unless_stopped(restage_recovery::serve_despite(
            trouble,
            &context.user_runs,
            &context.engine,
            &request,
        ))
        .await;
        served.map_err(|signal| Error::Failed(format!("stopped by {signal}")))?
    };
    let reply = serve.await.unwrap_or_else(|error: Error| {
        serde_json::json!({"Err": error.to_string()}).to_string().into()
    });
    terminal::print_bytes(&[reply, b"\n".into()].concat())?;
    Ok(ExitCode::SUCCESS)
}
