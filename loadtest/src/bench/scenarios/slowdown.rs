//! The drive turns slower in mid-run.

use anyhow::Result;
use tokio::time::{Instant, sleep_until};

use super::{after, probe, split_tenth};
use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::load::Group;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Probe;
use crate::drive::Mode;
use crate::viewers::percentile;

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    sharing(bench, library).await?;
    closing(bench, library).await
}

/// Who bears the shortfall at full load. The ramp is halved, since the buffers of players and
/// server hide a shortfall of a third for most of a minute.
async fn sharing(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "slowdown";
    let ramp_s = bench.scale.ramp_s / 2.0;
    let hold_s = bench.scale.run_s() - ramp_s;
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (guaranteed, others) = split_tenth(&library.titles);
            let mut urls = server.play_urls(&guaranteed);
            urls.iter_mut().for_each(|url| url.set_query(Some("class=guaranteed")));
            let groups = [
                bench.group("guaranteed", urls, None),
                bench.group("predictive", server.play_urls(&others), None),
            ]
            .map(|group| timed(group, ramp_s, hold_s));
            let slowing = slow_down(bench, library, after(Instant::now(), ramp_s + hold_s / 14.0));
            let (played, _) =
                tokio::try_join!(bench.play(NAME, library, Some(server.usage), &groups), slowing)?;

            let (guaranteed, predictive) = (&played.groups[0].summary, &played.groups[1]);
            let watching = predictive.viewers.iter().filter(|viewer| viewer.startup_s.is_some());
            let stalls_s: Vec<_> = watching.map(|viewer| viewer.stalled_s).collect();
            bench.check(NAME, "guaranteed viewers smooth", guaranteed.smooth as f64, AtLeast(1.0));
            bench.check(
                NAME,
                "guaranteed viewers stalled, left waiting or failed",
                guaranteed.let_down() as f64,
                AtMost(0.0),
            );
            bench.check(
                NAME,
                "others left waiting or failed",
                (predictive.summary.never_started + predictive.summary.errors) as f64,
                AtMost(0.0),
            );
            for (which, share) in
                [("least", 0.0), ("p5", 0.05), ("median", 0.5), ("p95", 0.95), ("most", 1.0)]
            {
                bench.note(NAME, &format!("others' stall time, {which} (s)"), percentile(&stalls_s, share));
            }
            bench.check(
                NAME,
                "evenness of their stall times (Jain's index)",
                evenness(&stalls_s),
                AtLeast(0.9),
            );
            Ok(())
        })
        .await
}

/// How soon admission closes, under a load that leaves room before the slowdown and none after.
async fn closing(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "slowdown-admission";
    let (ramp_s, hold_s) = (bench.scale.ramp_s * 2.0 / 3.0, bench.scale.hold_s * 3.0 / 4.0);
    let (watched, unwatched) = library.titles.split_at(bench.scale.count(140));
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let slow_from_s = ramp_s + hold_s / 3.0;
            let groups = [timed(bench.usual_group("viewers", server, watched), ramp_s, hold_s)];
            let began = Instant::now();
            let (_, slowed, probes) = tokio::try_join!(
                bench.play(NAME, library, Some(server.usage), &groups),
                slow_down(bench, library, after(began, slow_from_s)),
                probe(
                    server,
                    unwatched,
                    after(began, ramp_s + hold_s / 6.0),
                    after(began, ramp_s + hold_s - 0.5)
                ),
            )?;
            let (before, since) = probes.split_at(probes.partition_point(|probe| probe.asked < slowed));
            let admitted = before.iter().filter(|probe| probe.admitted).count() as f64;
            let seconds = |probe: &Probe| (probe.answered - slowed).as_secs_f64();
            let closed_for_good = since.iter().rev().take_while(|probe| !probe.admitted).last();
            bench.check(
                NAME,
                "probes admitted before the slowdown (%)",
                100.0 * admitted / before.len() as f64,
                AtLeast(90.0),
            );
            bench.note(
                NAME,
                "first refusal after (s)",
                since.iter().find(|probe| !probe.admitted).map(seconds),
            );
            bench.check(
                NAME,
                "admission closed for good after (s)",
                closed_for_good.map(seconds),
                AtMost(5.0),
            );
            Ok(())
        })
        .await
}

fn timed(mut group: Group, ramp_s: f64, hold_s: f64) -> Group {
    (group.audience.ramp_s, group.audience.hold_s) = (ramp_s, hold_s);
    group
}

async fn slow_down(bench: &Bench, library: &Library, at: Instant) -> Result<Instant> {
    sleep_until(at).await;
    let asked = Instant::now();
    library.set(Mode::Slow(bench.scale.slowdown))?;
    Ok(asked)
}

/// Jain's fairness index: 1 if all are equal, 1/n if one bears everything. If nobody stalled,
/// there was nothing to share and the run shows nothing.
fn evenness(values: &[f64]) -> Option<f64> {
    let squares: f64 = values.iter().map(|value| value * value).sum();
    (squares > 0.0).then(|| values.iter().sum::<f64>().powi(2) / (values.len() as f64 * squares))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evenness_is_the_share_of_viewers_who_bear_an_equal_shortfall() {
        assert_eq!(evenness(&[3.0; 4]), Some(1.0));
        assert_eq!(evenness(&[12.0, 0.0, 0.0, 0.0]), Some(0.25));
        assert_eq!(evenness(&[0.0; 4]), None);
    }
}
