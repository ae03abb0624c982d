//! All of a node's disks: opened, grouped by device, measured, and put in and out of service.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use ropewalk_api::internal::DiskReport;
use ropewalk_api::{DiskCondition, Problem, ProblemKind};
use ropewalk_rope::{DiskId, NodeId};

use super::Disk;
use super::directory::Directory;
use super::last_run::{LastDevice, LastRun};
use super::marker::DiskList;
use super::measure::{Speed, speed};
use crate::config::{Config, DEVICE_MEMORY_BYTES_MIN, Options, StartError};
use crate::device::budget;
use crate::device::metrics::DeviceMetrics;
use crate::device::threads::Device;
use crate::memory::pool::Pool;
use ropewalk_scheduler::Settings;
use ropewalk_scheduler::sharing::SharingAccess;

/// The cache leaves an eighth of the memory, up to this, so that it alone never takes the process beyond that.
const UNCACHED_BYTES_MAX: u64 = 256 << 20;

pub(crate) struct Disks {
    pub node: NodeId,
    config: Config,
    options: Options,
    metrics: DeviceMetrics,
    /// One for all devices, so that what one gives up is there for another.
    pool: Pool,
    /// Held while it is saved, and taken before `set`.
    list: Mutex<DiskList>,
    /// Never held across I/O.
    set: Mutex<DiskSet>,
}

#[derive(Default)]
struct DiskSet {
    in_service: Vec<Arc<Disk>>,
    /// Out of service, and perhaps still read by sessions that have nowhere else to go.
    retired: Vec<Weak<Disk>>,
    devices: Vec<Arc<Device>>,
    /// For each device whose speed is only assumed, by its name, why that is.
    warnings: BTreeMap<String, String>,
    /// Disks that the node has used before and could not open.
    missing: Vec<(DiskId, PathBuf, String)>,
}

impl Disks {
    /// Blocks while the devices are measured, side by side.
    pub fn open(
        config: Config,
        options: Options,
        metrics: DeviceMetrics,
        last: &LastRun,
    ) -> Result<Self, StartError> {
        let mut list = DiskList::load(&config.data)?;
        let (mut by_device, mut lost) = (BTreeMap::<String, Vec<Directory>>::new(), Vec::new());
        for path in paths(&config, &list)? {
            let known = list.disks.get(&path).copied();
            match (Directory::open(&path, config.cluster, known.is_some()), known) {
                (Ok(directory), _) => {
                    if by_device.values().flatten().any(|other| other.id == directory.id) {
                        return Err(StartError::Twin(path));
                    }
                    list.disks.insert(path, directory.id);
                    by_device.entry(directory.hardware.name.clone()).or_default().push(directory);
                }
                // One dead disk does not take the others out of service.
                (Err(error @ (StartError::NoMarker(_) | StartError::Io(..))), Some(id)) => {
                    lost.push((id, path, error))
                }
                (Err(error), _) => return Err(error),
            }
        }
        if by_device.is_empty() && !lost.is_empty() {
            return Err(lost.swap_remove(0).2);
        }
        check_memory(&config, by_device.len())?;
        list.save(&config.data)?;

        let speeds: Vec<_> = std::thread::scope(|scope| {
            let measure =
                |group: &[Directory]| speed(group, &options, last.device_of(group[0].id).map(|it| it.model));
            let threads: Vec<_> =
                by_device.values().map(|group| scope.spawn(move || measure(group))).collect();
            let joined = threads.into_iter().map(|thread| thread.join());
            joined.map(|speed| speed.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        });
        for disk in options.profiled_disks().filter(|&disk| !list.disks.contains_key(disk)) {
            tracing::warn!(disk = %disk.display(), "--drive-profile names a directory that is not one of the disks");
        }
        lost.iter().for_each(|(_, _, error)| tracing::error!(%error, "starting without a disk"));
        let missing = lost.into_iter().map(|(id, path, error)| (id, path, error.to_string())).collect();
        let set = Mutex::new(DiskSet { missing, ..DiskSet::default() });
        let pool =
            Pool::new((config.memory_bytes - (config.memory_bytes / 8).min(UNCACHED_BYTES_MAX)) as usize);
        let disks = Self { node: list.id, config, options, metrics, pool, list: list.into(), set };
        for (directories, speed) in by_device.into_values().zip(speeds) {
            directories
                .into_iter()
                .try_for_each(|directory| disks.put_in_service(directory, speed.clone()))?;
        }
        for disk in disks.in_service() {
            let playing_share = last.device_of(disk.directory.id).map_or(0.0, |it| it.playing_share);
            disk.device.call(|sharing, _| sharing.scheduler.expect_returning(playing_share));
        }
        Ok(disks)
    }

    /// What the next run should know of the devices that were measured.
    pub fn last_devices(&self) -> Vec<LastDevice> {
        let set = self.set.lock();
        let describe = |device: &Arc<Device>| {
            let own = set.in_service.iter().filter(|disk| Arc::ptr_eq(&disk.device, device));
            let (paths, disks): (Vec<_>, _) = own.map(|it| (&*it.directory.path, it.directory.id)).unzip();
            let is_measured = !set.warnings.contains_key(&device.name)
                && self.options.profile_of(paths.into_iter()).is_none();
            let playing_share = device.call(|sharing, _| sharing.scheduler.playing_share());
            is_measured.then_some(LastDevice { disks, model: device.model, playing_share })
        };
        set.devices.iter().filter_map(describe).collect()
    }

    /// Puts a directory in service, for good. Blocks while a new device is measured.
    pub fn add(&self, path: &Path) -> Result<DiskId, StartError> {
        let path: PathBuf = path.components().collect();
        let present = self.set.lock().in_service.iter().find(|it| it.directory.path == path).cloned();
        if let Some(disk) = present {
            disk.check_health();
            let Some(fault) = disk.fault() else { return Ok(disk.directory.id) };
            // Whatever is there now takes its place. If nothing does, it is reported as missing.
            self.retire(disk.directory.id);
            self.set.lock().missing.push((disk.directory.id, path.clone(), fault));
            disk.directory.unlock();
        }
        self.unlock_retired(&path);
        let directory = Directory::open(&path, self.config.cluster, false)?;
        let shared = {
            let set = self.set.lock();
            if set.in_service.iter().any(|other| other.directory.id == directory.id) {
                return Err(StartError::Twin(path));
            }
            let shared = set.device_for(&directory).map(|device| Speed {
                model: device.model,
                warning: set.warnings.get(&device.name).cloned(),
            });
            check_memory(&self.config, set.devices.len() + usize::from(shared.is_none()))?;
            shared
        };
        let id = directory.id;
        let speed = shared.unwrap_or_else(|| speed(std::slice::from_ref(&directory), &self.options, None));
        let mut list = self.list.lock();
        list.change(&self.config.data, |list| list.add(&path, id))?;
        self.put_in_service(directory, speed)?;
        tracing::info!(disk = %id, path = %path.display(), "added a disk");
        Ok(id)
    }

    /// Takes a disk out of service, for good. It blocks on the data directory, and never on the disk.
    pub fn remove(&self, id: DiskId) -> Result<(), StartError> {
        let mut list = self.list.lock();
        list.change(&self.config.data, |list| list.remove(id))?;
        self.retire(id);
        self.set.lock().missing.retain(|missing| missing.0 != id);
        Ok(())
    }

    /// A disk that can be used now.
    pub fn get(&self, id: DiskId) -> Result<Arc<Disk>, Problem> {
        let set = self.set.lock();
        let fault = match set.in_service.iter().find(|disk| disk.directory.id == id) {
            Some(disk) => match disk.fault() {
                None => return Ok(disk.clone()),
                fault => fault,
            },
            None => set.missing.iter().find(|missing| missing.0 == id).map(|missing| missing.2.clone()),
        };
        let absent =
            || format!("disk {id} is not attached; start the node with it among its --disk directories");
        Err(ProblemKind::Unavailable.because(fault.unwrap_or_else(absent)))
    }

    /// A disk that can be written now.
    pub fn get_writable(&self, id: DiskId) -> Result<Arc<Disk>, Problem> {
        self.get(id).and_then(|disk| disk.check_writable().map(|()| disk))
    }

    /// Those of the working disks with which something is amiss.
    pub fn conditions(&self) -> BTreeMap<DiskId, DiskCondition> {
        let set = self.set.lock();
        let condition = |disk: &Arc<Disk>| {
            let mut condition = DiskCondition::default();
            condition.write_fault = disk.write_fault();
            condition.measurement_warning = set.warnings.get(&disk.device.name).cloned();
            (condition != DiskCondition::default()).then_some((disk.directory.id, condition))
        };
        set.in_service.iter().filter(|disk| disk.fault().is_none()).filter_map(condition).collect()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.config.memory_bytes
    }

    pub fn in_service(&self) -> Vec<Arc<Disk>> {
        self.set.lock().in_service.clone()
    }

    pub fn devices(&self) -> Vec<Arc<Device>> {
        self.set.lock().devices.clone()
    }

    pub fn reports(&self) -> Vec<DiskReport> {
        let set = self.set.lock();
        let missing = set.missing.iter().map(|(id, path, fault)| DiskReport {
            id: *id,
            path: path.display().to_string(),
            device: String::new(),
            fault: Some(fault.clone()),
            capacity_bytes: 0,
            free_bytes: 0,
            headroom: 0.0,
            booked: 0.0,
            damaged: Vec::new(),
            sessions: 0,
            transfer_bytes_per_s: 0,
            positioning_s: 0.0,
            queue_depth: 0,
        });
        set.in_service.iter().map(|disk| disk.report()).chain(missing).collect()
    }

    /// Stops the devices that nothing uses any more, and shares out the memory among the rest.
    pub fn tidy(&self) {
        let mut set = self.set.lock();
        set.retired.retain(|disk| disk.strong_count() > 0);
        let disks: Vec<_> =
            set.retired.iter().filter_map(Weak::upgrade).chain(set.in_service.clone()).collect();
        set.devices.retain(|device| {
            let used = disks.iter().any(|disk| Arc::ptr_eq(&disk.device, device));
            if !used {
                device.stop();
                self.metrics.hide_status(&device.name);
            }
            used
        });
        budget::balance(&set.devices, self.config.memory_bytes);
        set.devices.iter().for_each(|device| device.unpin_unused());
        self.pool.cache().tidy();
        self.metrics.show_memory(self.config.memory_bytes, self.pool.usage());
        set.devices.iter().for_each(|device| self.metrics.show_status(device));
    }

    /// `speed` is for a device that has no scheduler yet.
    fn put_in_service(&self, directory: Directory, speed: Speed) -> Result<(), StartError> {
        let (path, config) = (directory.path.clone(), &self.config);
        let space = directory.space().unwrap_or_default();
        let write_access = directory.check_write_access();
        let mut set = self.set.lock();
        let device = match set.device_for(&directory) {
            Some(device) => device.clone(),
            None => {
                let (memory_bytes, name) = (DEVICE_MEMORY_BYTES_MIN, directory.hardware.name.clone());
                let Speed { model, warning } = speed;
                set.warnings.remove(&name);
                set.warnings.extend(warning.map(|warning| (name.clone(), warning)));
                let settings =
                    Settings { model, memory_bytes, policy: config.policy, read_order: config.read_order };
                let started = Device::start(name, settings, self.pool.clone(), self.metrics.clone());
                let device = started.map_err(StartError::io(&path))?;
                device.call(|sharing, _| sharing.scheduler.set_stand_by(self.options.stand_by()));
                set.devices.push(device.clone());
                budget::balance(&set.devices, config.memory_bytes);
                device
            }
        };
        let disk = Arc::new(Disk::new(directory, device, space));
        write_access.unwrap_or_else(|error| disk.note_failed_write(&error));
        disk.watch().map_err(StartError::io(&path))?;
        set.missing.retain(|missing| missing.0 != disk.directory.id && missing.1 != path);
        set.in_service.push(disk);
        Ok(())
    }

    fn retire(&self, id: DiskId) {
        let mut set = self.set.lock();
        if let Some(place) = set.in_service.iter().position(|disk| disk.directory.id == id) {
            let disk = set.in_service.remove(place);
            disk.health.retire();
            self.pool.cache().forget_disks(|disk| disk == id);
            set.retired.push(Arc::downgrade(&disk));
        }
    }

    fn unlock_retired(&self, path: &Path) {
        let retired: Vec<_> = self.set.lock().retired.iter().filter_map(Weak::upgrade).collect();
        retired.iter().filter(|disk| disk.directory.path == path).for_each(|disk| disk.directory.unlock());
    }
}

impl DiskSet {
    /// A hung device's name may by now be that of its replacement, and a failed one is started afresh.
    fn device_for(&self, directory: &Directory) -> Option<&Arc<Device>> {
        let mut named = self.devices.iter().filter(|it| it.name == directory.hardware.name);
        named.find(|it| it.hung_for().is_none() && it.failure().is_none())
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.set.get_mut().devices.iter().for_each(|device| device.stop());
        // Its blocks keep the pool alive.
        self.pool.cache().forget_disks(|_| true);
    }
}

/// The configured disks, with those that were added and without those that were removed.
fn paths(config: &Config, list: &DiskList) -> Result<Vec<PathBuf>, StartError> {
    let configured =
        if config.disks.is_empty() { std::slice::from_ref(&config.default_disk) } else { &config.disks };
    let mut paths = Vec::new();
    for path in configured {
        let path: PathBuf = std::path::absolute(path).map_err(StartError::io(path))?.components().collect();
        if list.removed.contains(&path) {
            tracing::warn!(disk = %path.display(), "not using a removed disk; `ropewalk disk add` brings it back");
        } else if !list.added.contains(&path) {
            paths.push(path);
        }
    }
    paths.extend(list.added.iter().cloned());
    Ok(paths)
}

fn check_memory(config: &Config, devices: usize) -> Result<(), StartError> {
    let enough = config.memory_bytes >= devices as u64 * DEVICE_MEMORY_BYTES_MIN;
    if enough { Ok(()) } else { Err(StartError::Memory(devices)) }
}
