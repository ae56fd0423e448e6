//! Reads one data connection, and then the reply that tells whether all has come.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};
use restage_base::IgnoreError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::connection::PooledConnection;
use super::control::{Stream, within};
use super::pool::refusal;
use crate::error::Result;

pub(super) struct Download {
    pub connection: PooledConnection,
    pub data: Box<dyn Stream>,
    /// So many of the bytes that were asked for are still to come.
    pub left: u64,
    /// The server would send more, as it cannot be told where to stop.
    pub is_cut: bool,
}

impl Download {
    pub(super) async fn next(download: Option<Self>) -> Result<Option<(Bytes, Option<Self>)>> {
        let Some(mut download) = download else { return Ok(None) };
        let room = download.left.min(256 << 10) as usize;
        let mut buffer = BytesMut::with_capacity(room).limit(room);
        let length = match download.data.read_buf(&mut buffer).await {
            // Many servers end TLS without a word. The reply and the size tell whether all is there.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            length => length.map_err(|error| download.connection.broken(error))?,
        };
        download.left -= length as u64;
        let bytes = buffer.into_inner().freeze();
        if length > 0 && download.left > 0 {
            return Ok(Some((bytes, Some(download))));
        }
        let Self { mut connection, mut data, is_cut, left } = download;
        if !is_cut {
            within(connection.pool.settings.stall_timeout, async {
                data.read(&mut [0]).await.and(data.shutdown().await)
            })
            .await
            .ignore_error();
        }
        drop(data);
        match connection.control.reply().await {
            Ok(reply) if reply.is_done() || (is_cut && left == 0) => {
                connection.finish(Ok(Some((bytes, None))))
            }
            Err(_) if is_cut && left == 0 => Ok(Some((bytes, None))),
            Ok(reply) => Err(refusal(&connection.at, &reply)),
            Err(error) => Err(connection.broken(error)),
        }
    }
}
