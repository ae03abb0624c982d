//! The table that makes a retried write safe.

use super::{Change, Result};
use crate::catalog::records::{self, Receipt};
use crate::catalog::{Command, Outcome, Rejection};

const RECEIPTS_MAX: u64 = if cfg!(test) { 16 } else { 100_000 };
/// More than one, so that the table shrinks after a busy day.
const EVICTIONS_MAX: usize = 4;

impl Change<'_> {
    /// A rejected command changes nothing, so it leaves no receipt and may be tried again.
    pub fn once(&mut self, mut receipt: Receipt, command: Option<Command>) -> Result<Outcome> {
        if let Some(earlier) = self.view.receipt(&receipt.key_hash)?.filter(|it| !it.has_expired(receipt.at))
        {
            return Ok(if earlier.request_hash == receipt.request_hash {
                Ok(())
            } else {
                Err(Rejection::KeyReused)
            });
        }
        if let Some(Command::Commit(commit)) = &command {
            receipt.rope = Some(commit.target.rope());
        }
        let mut queue = self.get(&records::receipt_queue())?.unwrap_or_default();
        for _ in 0..EVICTIONS_MAX {
            let full = queue.next - queue.first >= RECEIPTS_MAX;
            let oldest = self.get(&records::queued_receipt(queue.first))?;
            let Some(oldest) = oldest.filter(|oldest| full || oldest.has_expired(receipt.at)) else { break };
            self.remove(records::queued_receipt(queue.first))?;
            queue.first += 1;
            // Its key may have been used again since it expired.
            if self.get(&records::receipt(&oldest.key_hash))?.as_ref() == Some(&oldest) {
                self.remove(records::receipt(&oldest.key_hash))?;
            }
        }
        self.put(records::receipt(&receipt.key_hash), &receipt);
        self.put(records::queued_receipt(queue.next), &receipt);
        queue.next += 1;
        self.put(records::receipt_queue(), &queue);
        command.map_or(Ok(Ok(())), |command| self.run(command))
    }
}
