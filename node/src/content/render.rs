//! The bytes of a file that are not simply stored: headers, heads of segments, and blocks at cuts.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::Problem;
use ropewalk_media::cmaf::{Name, Stream};
use ropewalk_media::mp4::{Lane, Slice};
use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::{StrandId, TrackId};

use super::cache;
use super::plan::{self, Movie, Title};
use crate::convert::problems::media_problem;
use crate::memory::pool::Pieces;
use crate::replica::choice::no_replica;
use crate::replica::parts::Part;
use crate::session::state::Session;

/// The bytes of `pieces` that lie within `range`.
pub(crate) fn slice(pieces: &[Bytes], range: Range<u64>) -> impl Iterator<Item = Bytes> {
    let mut end = 0;
    pieces.iter().filter_map(move |piece| {
        let start = end;
        end += piece.len() as u64;
        let (from, to) = (range.start.max(start), range.end.min(end));
        (from < to).then(|| piece.slice((from - start) as usize..(to - start) as usize))
    })
}

/// A block as it is served. Only at cuts, seams and silences does that differ from what is stored.
pub(crate) async fn render(
    session: &Session,
    title: &Title,
    lane: &Lane,
    block: usize,
    stored: Pieces,
) -> Result<Vec<Bytes>, Problem> {
    let stored: Vec<_> = stored.into();
    if lane.is_verbatim(block) {
        return Ok(stored);
    }
    let tables = title.tables(&session.shelf, &lane.locate(block).0.strand, lane.tables_for(block)).await?;
    let byte_at = |at: usize| slice(&stored, at as u64..at as u64 + 1).next().map_or(0, |piece| piece[0]);
    let mut served = Vec::new();
    for part in lane.render(block, &tables, &byte_at).map_err(|error| media_problem(&error))? {
        match part {
            Slice::Stored(range) => served.extend(slice(&stored, range.start as u64..range.end as u64)),
            Slice::Generated(bytes) => served.push(bytes.into()),
        }
    }
    Ok(served)
}

/// Sample tables that have been read, by strand: its index, their blocks and their bytes.
#[derive(Default)]
struct Tables(HashMap<StrandId, Vec<Read>>);

type Read = (Arc<StrandIndex>, Range<usize>, Bytes);

impl Tables {
    fn add(&mut self, strand: Arc<StrandIndex>, blocks: Range<usize>, bytes: Bytes) {
        self.0.entry(strand.description.id).or_default().push((strand, blocks, bytes));
    }

    fn get(&self, strand: StrandId, blocks: Range<usize>) -> Option<&[u8]> {
        let covers = |read: &&Read| read.1.start <= blocks.start && blocks.end <= read.1.end;
        let (index, read, bytes) = self.0.get(&strand)?.iter().find(covers)?;
        bytes.get(cache::offsets(index, read.start, blocks))
    }
}

/// The session keeps it too, since one of many megabytes may be too large for the cache.
pub(crate) async fn movie_header(
    session: &Session,
    title: &Title,
    movie: &Arc<Movie>,
) -> Result<Bytes, Problem> {
    let mut kept = session.header.lock().await;
    if let Some(header) = &*kept {
        return Ok(header.clone());
    }
    let make = async || {
        let (needed, mut wanted) = (movie.mp4.tables_needed(), Vec::new());
        for (strand, blocks) in &needed {
            let info = title.info(strand.description.id).ok_or_else(no_replica)?;
            wanted.push((info, &**strand, Part::Tables(blocks.clone())));
        }
        let (read, mut tables) = (session.shelf.read(&wanted).await?, Tables::default());
        needed.into_iter().zip(read).for_each(|((strand, blocks), bytes)| tables.add(strand, blocks, bytes));
        let movie = movie.clone();
        plan::compute(move || movie.mp4.header(&|strand, blocks| tables.get(strand, blocks)))
            .await
            .map(Bytes::from)
    };
    Ok(kept.insert(title.generate("video.mp4", make).await?.bytes).clone())
}

pub(crate) async fn segment_head(
    session: &Session,
    title: &Title,
    (track, stream): (TrackId, &Stream),
    number: usize,
) -> Result<Bytes, Problem> {
    let make = async || {
        let mut tables = Tables::default();
        for (strand, blocks) in stream.tables_needed(number) {
            let bytes = title.tables(&session.shelf, &strand, blocks.clone()).await?;
            tables.add(strand, blocks, bytes);
        }
        let head = stream.segment_head(number, &|strand, blocks| tables.get(strand, blocks));
        head.map(Bytes::from).map_err(|error| media_problem(&error))
    };
    Ok(title.generate(Name::Segment(track, number), make).await?.bytes)
}
