//! Prolonged tickets.

use super::{Change, Result};
use crate::catalog::Outcome;
use crate::catalog::tickets::{Prolong, ending, endings, prolonged};

impl Change<'_> {
    pub fn prolong(&mut self, command: Prolong) -> Result<Outcome> {
        // More than are added, so that the table shrinks after a busy day.
        let oldest = self.view.scan(&endings(), None, 2 * command.tickets.len() + 16)?;
        for ended in oldest.into_iter().take_while(|ticket| ticket.until_s < command.now_s) {
            self.remove(ending(ended))?;
            self.remove(prolonged(ended.session))?;
        }
        for ticket in command.tickets {
            match self.get(&prolonged(ticket.session))? {
                Some(before) if before.until_s >= ticket.until_s => continue,
                Some(before) => drop(self.remove(ending(before))?),
                None => {}
            }
            self.put(prolonged(ticket.session), &ticket);
            self.put(ending(ticket), &ticket);
        }
        Ok(Ok(()))
    }
}
