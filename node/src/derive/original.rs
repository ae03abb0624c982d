//! Puts an uploaded file together again from its strands, in the disks' spare time.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ropewalk_api::internal::ByteStream;
use ropewalk_api::internal::original::ReadOriginal;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::original;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{Deriver, STEP_BYTES, Sources};
use crate::memory::pool::Pieces;

/// Each has a thread and about 8 MiB.
pub(super) const DOWNLOADS_MAX: usize = 8;
const PLACE_WAIT_MAX: Duration = Duration::from_secs(20);
const STEP_BYTES_MIN: u64 = 64 << 10;

struct Sender(mpsc::Sender<Result<Bytes, Problem>>);

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Deriver {
    /// Answers with the first bytes, so that a file that cannot be read at all gets a proper error.
    pub async fn read_original(self: &Arc<Self>, request: ReadOriginal) -> Result<ByteStream, Problem> {
        let place = tokio::time::timeout(PLACE_WAIT_MAX, self.downloads.clone().acquire_owned()).await;
        let place = place.map_err(|_| {
            ProblemKind::Unavailable
                .because(format!("{DOWNLOADS_MAX} originals are being downloaded; try again later"))
        })?;
        let (this, cancel, (sender, mut receiver)) =
            (self.clone(), CancellationToken::new(), mpsc::channel(1));
        let abandon = cancel.clone().drop_guard();
        tokio::task::spawn_blocking(move || {
            let (_place, mut sender) = (place, Sender(sender));
            if let Err(problem) = this.restore(&request, &cancel, &mut sender)
                && sender.0.blocking_send(Err(problem.clone())).is_ok()
            {
                tracing::warn!(strand = %request.remainder, %problem, "could not read an original");
            }
        });
        let first = receiver.recv().await.transpose()?;
        let rest = stream::poll_fn(move |context| {
            let _held = &abandon;
            receiver.poll_recv(context)
        });
        Ok(stream::iter(first.map(Ok)).chain(rest).map(|next| next.map_err(io::Error::other)).boxed())
    }

    fn restore(
        &self,
        request: &ReadOriginal,
        cancel: &CancellationToken,
        file: &mut Sender,
    ) -> Result<(), Problem> {
        let mut sources = Sources::new(self, cancel, &request.strands, &request.holders)?;
        let strands = request.strands.iter().filter(|strand| !strand.is_shard());
        let total_bytes = strands.clone().map(|it| it.info.sections.blocks_bytes).sum::<u64>().max(1);
        let mut places = HashMap::new();
        for info in strands.map(|strand| &strand.info) {
            // Each strand's share of one buffer, so that all are read about as often.
            let share = info.sections.blocks_bytes as f64 / total_bytes as f64;
            let step_bytes = STEP_BYTES_MIN.max((STEP_BYTES as f64 * share) as u64);
            places.insert(info.id, (0..info.block_count as usize, Pieces::default(), step_bytes));
        }
        let read = |strand, mut buffer: &mut [u8]| {
            let (blocks, pieces, step_bytes) = places.get_mut(&strand).ok_or(io::ErrorKind::NotFound)?;
            while !buffer.is_empty() {
                if pieces.size_bytes() > 0 {
                    buffer.write_all(&pieces.pop_at_most(buffer.len()))?;
                } else if blocks.start < blocks.end {
                    *pieces = sources.step(strand, blocks, *step_bytes).map_err(io::Error::other)?;
                } else {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            Ok(())
        };
        original::restore(request.remainder, read, file).map_err(|error| {
            ProblemKind::Unavailable.because(format!("the original cannot be read: {error}"))
        })
    }
}
