//! Tells whether an upload is the file that some lost or damaged strands were made from.
//!
//! The catalog has no hash of a file. It has each strand's format, length, sizes and bitrate statistics,
//! which tell two files apart unless their bitrate is constant, and the `fingerprint` that a client gave.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use ropewalk_api::access::UserId;
use ropewalk_api::internal::Ingested;
use ropewalk_api::{Problem, Risk};
use ropewalk_placement::repair::Arrangements;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{Medium, Piece, Role, RopeId, StrandId, TRACKS_MAX, Timeline, Track, UploadId};

use super::{HEALS, UPLOADED};
use crate::access::Right;
use crate::catalog::records::{self, Bundle};
use crate::catalog::{Catalog, Head, NewBundle, NewRope, View, versions};
use crate::consensus::StoreError;
use crate::nodes::ClusterView;
use crate::status::risk;

type Result<T> = std::result::Result<T, StoreError>;

/// So that a search through a dead disk's bundles takes turns with other reads.
const BUNDLES_PER_READ: usize = 512;
/// How many of the titles that use a bundle are looked at to find the one that its upload made.
const HOLDERS_MAX: usize = 1000;

/// A constant bitrate varies by no more than this, where frames are padded to whole bytes.
const PADDING_BYTES_PER_S: f64 = 4.0;

/// A bundle with no whole replica that was made from the uploaded file.
#[derive(Clone)]
pub struct Match {
    pub bundle: Bundle,
    /// For old strands, the new ones that stand for them.
    pub pairs: BTreeMap<StrandId, StrandInfo>,
    /// Whether each old strand has a new one that differs only in its id.
    pub is_exact: bool,
    /// The title that the file made, if it exists and has all that the file has.
    pub title: Option<RopeId>,
    has_same_name: bool,
}

/// The title that a file is known by its fingerprint to have made.
#[derive(Clone, Copy)]
pub struct Known {
    pub title: RopeId,
    /// Whether it has the file's media whole, and lacks only what was added later.
    pub has_file: bool,
}

/// What was uploaded, and by whom.
struct Upload {
    user: UserId,
    name: String,
    id: UploadId,
    strands: Vec<StrandInfo>,
    /// The strands of the file's own tracks. The others depend on the upload's options.
    own: Vec<StrandInfo>,
}

/// Whether `rope` lacks media, and `user` may heal it.
pub fn is_healable(view: &View<'_>, cluster: &ClusterView, user: &UserId, rope: RopeId) -> Result<bool> {
    let Some(entry) = view.listed(rope)? else { return Ok(false) };
    Ok(risk::of_layouts(cluster, &entry.layouts).is_some_and(Risk::lacks_media)
        && may_edit(view, user, &entry.head)?)
}

fn may_edit(view: &View<'_>, user: &UserId, head: &Head) -> Result<bool> {
    Ok(view.user(user)?.is_some_and(|user| user.may(Right::Edit, head)))
}

/// The title that the file is known to have made, and the bundle that it heals.
pub async fn find(
    catalog: &Catalog,
    cluster: Arc<ClusterView>,
    rope: &NewRope,
    new: &NewBundle,
    media: &Ingested,
) -> std::result::Result<(Option<Known>, Option<Match>), Problem> {
    let own =
        media.timeline.tracks.iter().filter(|it| it.rendition_of.is_none() && it.medium != Medium::Image);
    let own = Timeline { tracks: own.cloned().collect() }.strands();
    let upload = Arc::new(Upload {
        user: rope.access.creator.clone(),
        name: rope.title.clone(),
        id: new.upload,
        strands: new.strands.clone(),
        own: new.strands.iter().filter(|strand| own.contains(&strand.id)).cloned().collect(),
    });
    if rope.summary == HEALS {
        let (id, upload, cluster) = (rope.id, upload.clone(), cluster.clone());
        if let Some((known, found)) = catalog.read(move |view| upload.match_title(view, &cluster, id)).await?
        {
            return Ok((Some(known), found));
        }
    }
    let (mut best, merit) = (None::<Match>, |it: &Match| (it.title.is_some(), it.has_same_name, it.is_exact));
    for tally in cluster.roster.tallies.iter() {
        let mut after = None;
        while risk::of_layout(&cluster, &tally.layout).is_some_and(Risk::lacks_media) {
            let (upload, layout) = (upload.clone(), tally.layout.clone());
            let page = catalog.read_local(move |view| {
                let ids = view.bundles(&layout, after, BUNDLES_PER_READ)?;
                let found = ids.iter().filter_map(|&(id, _)| upload.match_content(view, id).transpose());
                let found = found.collect::<Result<Vec<_>>>()?;
                Ok((found, ids.get(BUNDLES_PER_READ - 1).map(|last| last.0)))
            });
            let found;
            (found, after) = page.await?;
            best = found.into_iter().chain(best).max_by_key(merit);
            if after.is_none() {
                break;
            }
        }
    }
    Ok((None, best))
}

impl Upload {
    /// The bundle of `rope` that this file made, if that has no whole replica. `None` if the title is gone.
    fn match_title(
        &self,
        view: &View<'_>,
        cluster: &ClusterView,
        rope: RopeId,
    ) -> Result<Option<(Known, Option<Match>)>> {
        let Some(entry) = view.listed(rope)? else { return Ok(None) };
        if !may_edit(view, &self.user, &entry.head)? {
            return Ok(None);
        }
        let mut has_file = false;
        for id in entry.bundles {
            let Some((bundle, strands)) = view.bundle_with_strands(id)? else { continue };
            let lacks_media = risk::of_layout(cluster, &bundle.layout).is_some_and(Risk::lacks_media);
            let found = self.pair(bundle, &strands);
            if found.pairs.values().any(|strand| strand.format.medium.is_continuous()) {
                if lacks_media {
                    return Ok(Some((Known { title: rope, has_file: false }, Some(found))));
                }
                has_file = true;
            }
        }
        Ok(Some((Known { title: rope, has_file }, None)))
    }

    /// The bundle `id` if its picture and sound are this file's, and the user may heal it.
    fn match_content(&self, view: &View<'_>, id: UploadId) -> Result<Option<Match>> {
        let mut same = Vec::new();
        for new in self.own.iter().filter(|strand| strand.format.medium.is_continuous()) {
            let old =
                (0..TRACKS_MAX).find(|&number| self.id.strand(number) == new.id).map(|it| id.strand(it));
            match old.map(|old| view.get(&records::strand(old))).transpose()?.flatten() {
                Some(old) if is_same(&old.info, new) => same.push(new),
                Some(old) if old.info.format.medium.is_continuous() => return Ok(None),
                _ => {}
            }
        }
        if same.is_empty() {
            return Ok(None);
        }
        let Some((bundle, strands)) = view.bundle_with_strands(id)? else { return Ok(None) };
        let mut heads = Vec::new();
        for rope in risk::holders(view, &bundle, None, HOLDERS_MAX)? {
            heads.extend(view.head(rope)?);
        }
        let maker = self.maker(view, &bundle, &heads)?;
        // Whoever may edit only a clip must not put other media in the title that it was cut from.
        for head in maker.map_or(&heads[..], std::slice::from_ref) {
            if !may_edit(view, &self.user, head)? {
                return Ok(None);
            }
        }
        let has_same_name = maker.is_some_and(|head| head.title == self.name && self.name != "Untitled");
        if !has_same_name && !same.into_iter().all(is_distinctive) {
            return Ok(None);
        }
        // A file with a track that the title never had must not vanish into it.
        let has_all = self.own.iter().all(|new| strands.iter().any(|old| is_same(old, new)));
        let title = maker.filter(|_| has_all).map(|head| head.id);
        Ok(Some(Match { title, has_same_name, ..self.pair(bundle, &strands) }))
    }

    /// Which of `heads` the bundle's upload made. Once first versions have expired, it is the likeliest.
    fn maker<'h>(&self, view: &View<'_>, bundle: &Bundle, heads: &'h [Head]) -> Result<Option<&'h Head>> {
        let mut unknown = Vec::new();
        for head in heads {
            let summary = match head.version {
                1 => Some(view.current_version(head)?.summary),
                _ => view.get(&versions::past(head.id, 1))?.map(|past| past.summary),
            };
            match summary {
                None => unknown.push(head),
                Some(summary) if summary != UPLOADED => {}
                Some(_) if view.rope_at(head.id, 1)?.is_some_and(|it| it.bundles.contains(&bundle.id)) => {
                    return Ok(Some(head));
                }
                Some(_) => {}
            }
        }
        Ok(unknown.into_iter().max_by_key(|head| (head.title == self.name, Reverse(head.sequence))))
    }

    /// Each old strand gets the new one that is the same, or else the one in its place, if that is as long.
    fn pair(&self, bundle: Bundle, strands: &[StrandInfo]) -> Match {
        let mut pairs = BTreeMap::new();
        for old in strands {
            let number = (0..TRACKS_MAX).find(|&number| bundle.id.strand(number) == old.id);
            let in_place =
                self.strands.iter().find(|new| number.is_some_and(|it| self.id.strand(it) == new.id));
            let same = in_place.into_iter().chain(&self.strands).find(|new| is_same(old, new));
            let new = same.or(in_place.filter(|new| stands_for(old, new)));
            pairs.extend(new.map(|new| (old.id, new.clone())));
        }
        let is_exact = strands.iter().all(|old| pairs.get(&old.id).is_some_and(|new| is_same(old, new)));
        Match { bundle, pairs, is_exact, title: None, has_same_name: false }
    }
}

impl Match {
    /// `timeline` on the new strands, and how many tracks it lost for want of one. Only renditions, text and
    /// images may be lost. `None` if that won't do, or if it has none of the old strands.
    pub fn substitute(&self, mut timeline: Timeline) -> Option<(Timeline, usize)> {
        let is_missing = |id| self.bundle.strands.contains(&id) && !self.pairs.contains_key(&id);
        let is_whole = |track: &Track| !track.intervals().any(|interval| is_missing(interval.strand));
        let is_needed = |track: &Track| track.role == Role::Main && track.rendition_of.is_none();
        let (before, mut is_changed) = (timeline.tracks.len(), false);
        if timeline.tracks.iter().any(|track| is_needed(track) && !is_whole(track)) {
            return None;
        }
        timeline.tracks.retain(is_whole);
        for piece in timeline.tracks.iter_mut().flat_map(|track| &mut track.pieces) {
            if let Piece::Interval(interval) = piece
                && let Some(new) = self.pairs.get(&interval.strand)
            {
                (interval.strand, is_changed) = (new.id, true);
            }
        }
        let dropped = before - timeline.tracks.len();
        is_changed.then_some((timeline, dropped))
    }
}

fn is_same(old: &StrandInfo, new: &StrandInfo) -> bool {
    *old == StrandInfo { id: old.id, ..new.clone() }
}

/// Whether a timeline's times in `old` mean the same in `new`, which another encoder may have made.
fn stands_for(old: &StrandInfo, new: &StrandInfo) -> bool {
    (&old.format, old.duration, old.sample_count) == (&new.format, new.duration, new.sample_count)
}

/// Whether its statistics depend on what it shows. At a constant bitrate, only its length does.
fn is_distinctive(strand: &StrandInfo) -> bool {
    strand.rate.deviation_bytes_per_s(1.0) > PADDING_BYTES_PER_S
}
