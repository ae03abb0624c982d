//! What each disk reads of striped tracks.
//!
//! Every shard's disk gets a stream, with a lane for each track. Strands of those tracks that are not striped,
//! such as the few frames that an exact cut adds, are read in the same streams, as further units.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use futures_util::future::try_join_all;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::units;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::stripe::{Label, Outline, Step, UNIT_BYTES};
use ropewalk_rope::{DiskId, StrandId};

use super::disk_part::{DiskPart, DiskStream, Portion, Span};
use super::disk_plan::{DiskPlan, DiskTrack, ServiceTerms, StripedTrack};
use super::local::LocalStream;
use super::rebuilding::{DegradedStripe, Source};
use super::remote::RemoteStream;
use crate::content::plan::ContentPlan;
use crate::content::track::{Run, TrackPlan};
use crate::replica::choice::{Exclusion, Stripes, no_replica};
use crate::replica::part;
use crate::replica::reader::ReplicaReader;
use crate::replica::source::Replica;
use crate::store::index::FEW;

/// The part of a stripe that a viewer holds on average while a disk is lost.
const REBUILDING_SHARE: f64 = 1.0 / 3.0;

/// The striped tracks of a prefetch.
#[derive(Default)]
pub(super) struct StripedParts {
    pub parts: Vec<DiskPart>,
    /// For each track of the prefetch, in order.
    pub degraded: Vec<Vec<DegradedStripe>>,
    /// The strands that lack shards, each with how many.
    pub lost: Vec<(StrandId, usize)>,
}

/// What one disk is to read.
struct Planned {
    replica: Replica,
    plan: DiskPlan,
    portions: Vec<Portion>,
    /// For the track that is being planned: each unit's place among the track's bytes, and its size.
    units: Vec<(u64, u64)>,
}

struct Planner<'a> {
    replicas: &'a ReplicaReader,
    plan: &'a ContentPlan,
    terms: ServiceTerms,
    disks: Vec<Planned>,
    /// How each strand is read, and the disks that have failed for it.
    ways: HashMap<StrandId, Result<Stripes, Replica>>,
    tried: &'a HashMap<StrandId, Vec<DiskId>>,
}

/// Whether a track is read from stripes, in whole or in part.
pub(super) fn is_striped(replicas: &ReplicaReader, track: &TrackPlan, exclusion: Option<&Exclusion>) -> bool {
    track.runs.iter().map(Run::id).any(|strand| {
        let tried = exclusion.filter(|it| it.strand == strand).map_or(&[][..], |it| &it.tried);
        !matches!(replicas.choice.stripes(strand, tried), Ok(None))
    })
}

impl StripedParts {
    /// Opens a stream on each disk for the tracks `numbers`, and does without the disks that fail.
    pub async fn open(
        replicas: &ReplicaReader,
        (plan, tracks, terms): (&ContentPlan, &[Arc<TrackPlan>], ServiceTerms),
        numbers: &[usize],
        exclusion: Option<&Exclusion>,
    ) -> Result<Self, Problem> {
        let mut tried: HashMap<_, _> =
            exclusion.map(|it| (it.strand, it.tried.clone())).into_iter().collect();
        let runs = numbers.iter().flat_map(|&number| &tracks[number].runs);
        let (indexes, mut refreshed) = (runs.map(|run| (run.id(), &*run.strand)).collect(), false);
        loop {
            let mut planner =
                Planner { replicas, plan, terms, disks: Vec::new(), ways: HashMap::new(), tried: &tried };
            let mut degraded = Vec::from_iter(tracks.iter().map(|_| Vec::new()));
            let mut add =
                |&number: &usize| planner.add_track(number, &tracks[number]).map(|it| degraded[number] = it);
            match numbers.iter().try_for_each(&mut add) {
                Err(_) if !std::mem::replace(&mut refreshed, true) => {
                    replicas.refresh().await;
                    continue;
                }
                planned => planned?,
            }
            let Planner { disks, ways, .. } = planner;
            let lost =
                ways.iter().filter_map(|(&strand, way)| Some((strand, way.as_ref().ok()?.lost_count())));
            let lost = lost.filter(|it| it.1 > 0).collect();
            match try_join_all(Vec::from_iter(disks.into_iter().map(|it| it.open(replicas, &indexes)))).await
            {
                Ok(parts) => return Ok(Self { parts, degraded, lost }),
                Err((disk, problem)) if problem.is(ProblemKind::Refused) => {
                    tracing::debug!(%disk, %problem, "a shard's node takes no more streams");
                    return Err(problem);
                }
                Err((disk, _)) => {
                    replicas.choice.note_failure(disk);
                    ways.into_keys().for_each(|strand| tried.entry(strand).or_default().push(disk));
                }
            }
        }
    }
}

impl Planned {
    /// `indexes` are those of the tracks' strands.
    async fn open(
        self,
        replicas: &ReplicaReader,
        indexes: &HashMap<StrandId, &StrandIndex>,
    ) -> Result<DiskPart, (DiskId, Problem)> {
        let Self { replica, plan, portions, .. } = self;
        let (disk, strand) = (replica.disk(), plan.strands[0].id);
        let outline = |shard: &StrandInfo| -> Option<(StrandId, Outline)> {
            let is_open = matches!(&replica, Replica::Here(disk) if disk.is_open(shard.id));
            let label = Label::known(shard).filter(|_| !is_open)?;
            let index = indexes.get(&label.strand)?;
            Some((shard.id, label.outline(index, &replicas.geometry(label, index))))
        };
        // The indexes of many are read in one sweep.
        let outlines =
            Vec::from_iter(plan.strands.iter().filter(|_| plan.strands.len() <= FEW).filter_map(outline));
        let opening = async {
            Ok(match replica.clone() {
                Replica::Away(holder) => DiskStream::Remote(
                    RemoteStream::open(&replicas.peer, holder, DiskPlan { outlines, ..plan }).await?.into(),
                ),
                Replica::Here(disk) => {
                    let _shards = part::open_shards(&disk, &plan.strands, &outlines).await?;
                    let opened = plan.open(&disk, replicas.choice.open(&disk, &plan.strands, &[]).await?)?;
                    DiskStream::Local(LocalStream::new(disk, opened, plan.is_secondary).into())
                }
            })
        };
        let stream =
            replicas.while_answering(replica.clone(), strand, opening).await.and_then(|opened| opened);
        stream
            .map(|stream| DiskPart { stream, portions: portions.into(), is_striped: true })
            .map_err(|it| (disk, it))
    }
}

impl Planner<'_> {
    fn way(&mut self, strand: StrandId) -> Result<Result<Stripes, Replica>, Problem> {
        if !self.ways.contains_key(&strand) {
            let (choice, tried) =
                (&self.replicas.choice, self.tried.get(&strand).map_or(&[][..], Vec::as_slice));
            let replica = || {
                choice
                    .route_avoiding(&[strand], |disk, _| tried.contains(&disk))?
                    .pop()
                    .ok_or_else(no_replica)
            };
            let way = match choice.stripes(strand, tried)? {
                Some(stripes) => Ok(stripes),
                None => Err(replica()?.0),
            };
            self.ways.insert(strand, way);
        }
        Ok(self.ways[&strand].clone())
    }

    fn add_track(&mut self, number: usize, track: &TrackPlan) -> Result<Vec<DegradedStripe>, Problem> {
        let (mut degraded, mut total_bytes, mut turn_bytes, mut stripe_bytes) = (Vec::new(), 0, 0, 0);
        for run in &track.runs {
            let table = &run.strand.blocks;
            let shift = |blocks: Range<usize>| {
                run.first + blocks.start - run.blocks.start..run.first + blocks.end - run.blocks.start
            };
            let at_bytes =
                move |block| total_bytes + table.offset_of(block) - table.offset_of(run.blocks.start);
            match self.way(run.id())? {
                Err(replica) => {
                    let info = self.plan.info(run.id()).ok_or_else(no_replica)?;
                    let mut units = BTreeMap::new();
                    for block in run.blocks.clone() {
                        units
                            .entry(table.offset_of(block) / u64::from(UNIT_BYTES))
                            .or_insert(block..block)
                            .end += 1;
                    }
                    for blocks in units.into_values() {
                        let place = (at_bytes(blocks.start), at_bytes(blocks.end) - at_bytes(blocks.start));
                        let read = (info, blocks.clone(), shift(blocks.clone()).collect());
                        self.add_unit((number, track), &replica, read, (shift(blocks), false), place);
                    }
                }
                Ok(stripes) => {
                    let (geometry, label) =
                        (self.replicas.geometry(stripes.label, &run.strand), stripes.label);
                    turn_bytes = turn_bytes.max(label.code.slots() as u64 * u64::from(label.unit_bytes));
                    let steps = geometry.steps(run.blocks.clone(), |slot| stripes.shards[slot].is_none());
                    for step in steps.map_err(|error| ProblemKind::Unavailable.because(error))? {
                        let span = (shift(step.blocks()), matches!(step, Step::Rebuild(_)));
                        let sources = step.units().iter().map(|unit| {
                            let (replica, shard) = stripes.shards[unit.slot].as_ref()?;
                            let needed_at =
                                step.needed_at(unit).map(|block| shift(block..block).start).collect();
                            let place = (at_bytes(step.blocks().start), unit.bytes.end - unit.bytes.start);
                            let read = (shard, unit.shard_blocks.clone(), needed_at);
                            self.add_unit((number, track), replica, read, span.clone(), place)
                        });
                        let sources = sources.collect();
                        if let Step::Rebuild(rebuild) = step {
                            let read_bytes =
                                rebuild.sources.iter().map(|unit| unit.bytes.end - unit.bytes.start).sum();
                            stripe_bytes = stripe_bytes.max(read_bytes);
                            let (first, geometry, strand) =
                                (span.0.start, geometry.clone(), run.strand.clone());
                            degraded.push(DegradedStripe { first, geometry, strand, rebuild, sources });
                        }
                    }
                }
            }
            total_bytes = at_bytes(run.blocks.end);
        }
        let (step_s, end_s) = (track.step_s(), track.end_s);
        for disk in &mut self.disks {
            let units = std::mem::take(&mut disk.units);
            if let Some(lane) = disk.plan.tracks.last_mut().filter(|_| !units.is_empty()) {
                let share = units::share(&units, total_bytes, turn_bytes.max(UNIT_BYTES.into()));
                let rebuilding_bytes = (share.min(1.0) * REBUILDING_SHARE * stripe_bytes as f64) as u64;
                lane.striped = Some(StripedTrack { share, step_s, end_s, rebuilding_bytes });
            }
        }
        Ok(degraded)
    }

    /// Has `replica` read `blocks` of a file, each when a block of the track needs it. Says where in which stream.
    fn add_unit(
        &mut self,
        (number, track): (usize, &TrackPlan),
        replica: &Replica,
        (file, blocks, needed_at): (&StrandInfo, Range<usize>, Vec<usize>),
        (span, is_source): (Range<usize>, bool),
        place: (u64, u64),
    ) -> Option<Source> {
        if blocks.is_empty() {
            return None;
        }
        let part =
            self.disks.iter().position(|it| it.replica.disk() == replica.disk()).unwrap_or_else(|| {
                let ((strands, early, tracks, portions, units), is_secondary) =
                    (Default::default(), !self.disks.is_empty());
                let plan = DiskPlan {
                    terms: self.terms,
                    strands,
                    early,
                    tracks,
                    is_secondary,
                    outlines: Vec::new(),
                };
                self.disks.push(Planned { replica: replica.clone(), plan, portions, units });
                self.disks.len() - 1
            });
        let Planned { plan, portions, units, .. } = &mut self.disks[part];
        if units.is_empty() {
            plan.tracks.push(DiskTrack {
                rate: track.rate.clone(),
                runs: Vec::new(),
                due_s: Vec::new(),
                striped: None,
            });
            portions.push(Portion { track: number, spans: Vec::new() });
        }
        units.push(place);
        let strand = plan.strands.iter().rposition(|known| known.id == file.id).unwrap_or_else(|| {
            plan.strands.push(file.clone());
            plan.strands.len() - 1
        });
        let lane = portions.len() - 1;
        let (own, first) =
            (&mut plan.tracks[lane], portions[lane].spans.last().map_or(0, |last| last.read.end));
        portions[lane].spans.push(Span { blocks: span, read: first..first + blocks.len(), is_source });
        own.runs.push((strand, blocks));
        own.due_s.extend(needed_at.into_iter().map(|block| track.due_s(block)));
        Some(Source { part, lane, first })
    }
}
