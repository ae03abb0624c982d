use std::sync::mpsc;
use std::task::{Poll, Wake, Waker};

use ropewalk_placement::{Curve, Demand, Extents, Measurements};
use ropewalk_scheduler::sharing::{ReadPlan, Reader, Take};

use super::*;
use crate::device::reservation::Reservation;
use crate::device::track::OpenTrack;

pub(crate) fn device(memory_bytes: u64) -> Arc<Device> {
    let model = DiskModel::fit(&Measurements { stroke_bytes: 1 << 40, ..Measurements::default() });
    let settings =
        Settings { model, memory_bytes, policy: Default::default(), read_order: Default::default() };
    let metrics = DeviceMetrics::new(&prometheus::Registry::new()).unwrap();
    Device::start("test".into(), settings, Default::default(), metrics).unwrap()
}

struct Woken(mpsc::Sender<()>);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

#[test]
fn a_task_that_panics_fails_alone() {
    let device = device(64 << 20);
    let failed = device.run::<()>(Task::interactive(1), || panic!("a bug")).wait().unwrap_err();
    assert_eq!(failed.to_string(), "a thread of device test panicked (a bug)");
    assert_eq!(device.run(Task::interactive(1), || Ok(7)).wait().unwrap(), 7);
    assert_eq!(device.failure(), None);
    device.stop();
}

#[test]
fn a_panic_in_scheduling_fails_the_waiting_readers_and_admits_no_more_work() {
    let device = device(64 << 20);
    assert_eq!(device.model.queue_depth, 1);
    // Its only thread is held in a task, so that the reader is waiting when it panics.
    let ((begin, begun), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let held = device.run(Task::interactive(1), move || Ok((begin.send(()), resumed.recv())));
    begun.recv().unwrap();

    let curve = Curve::new(vec![(0.0, 0), (1.0, 1000)]);
    let curves = vec![(curve, Arc::new(Extents::contiguous(0)))];
    let source = OpenTracks { tracks: [OpenTrack::default()].into(), files: Vec::new() };
    let mut reader =
        Reader::new(Some(Arc::new(ReadPlan::new(source, curves.clone(), Demand::default(), false))));
    reader.seek(&*device, &[0]);
    let (wake, woken) = mpsc::channel();
    let waker = Waker::from(Arc::new(Woken(wake)));
    assert!(matches!(reader.take(&*device, (0, 0), &waker), Take::Awaited));
    reader.suspend(&*device);
    // The bug: a stream that has blocks to read, and no source for them.
    device.call(|sharing, now| {
        let stream = sharing.scheduler.open(now);
        sharing.scheduler.load(stream, curves);
        sharing.scheduler.seek(now, stream, &[0]);
    });
    drop(resume);
    let _ = held.wait().unwrap();

    woken.recv_timeout(Duration::from_secs(120)).unwrap();
    let cause = device.failure().unwrap();
    assert!(cause.contains("panicked"), "{cause}");
    assert!(matches!(reader.take(&*device, (0, 0), &waker), Take::Failed(told) if told == cause));
    assert_eq!(reader.poll_released(&*device, &waker), Poll::Ready(Err(cause.to_owned())));
    assert!(Reader::admit(&*device, &mut [(&mut reader, &Demand::default())], Some(0.0)).is_err());
    assert!(Reservation::open(&device).admit(Demand::default()).is_err());
    assert!(device.run(Task::interactive(1), || Ok(())).wait().is_err());
    reader.close(&*device);
}
