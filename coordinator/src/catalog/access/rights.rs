//! What a caller may do. It performs no I/O: the catalog says who the caller is.

use std::sync::Arc;

use ropewalk_api::access::EVERYONE;
use ropewalk_api::access::{Grant, Scope, UserId, UserRole};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::CollectionId;

use super::{Granted, GroupId, Right, RopeAccess};
use crate::catalog::access::{Audience, Share, Token, User};
use crate::catalog::library::{Collection, Inherited};
use crate::catalog::{Head, NewRope};

/// A user, and the token or login that they called with.
#[derive(Debug, Clone)]
pub struct Caller {
    pub user: User,
    pub token: Token,
}

/// What a request has proved: a user, a share link, both or neither.
#[derive(Debug, Clone, Default)]
pub struct Access {
    pub caller: Option<Arc<Caller>>,
    pub share: Option<Arc<Share>>,
}

/// The refusal of a grant. Programs tell the causes apart by `slug`, in the problem's type.
pub fn bad_grant(slug: &str, detail: impl std::fmt::Display) -> Problem {
    let (kind, title) = (format!("urn:ropewalk:problem:grant-{slug}"), "The grant is not accepted".into());
    Problem { kind, title, ..ProblemKind::Forbidden.because(detail) }
}

impl User {
    /// Whether their role, and the lists of the rope or of a collection that it is in, give them `right`.
    pub fn may(&self, right: Right, rope: &Head) -> bool {
        self.is_allowed(right, &rope.access, &rope.inherited)
    }

    pub fn is_allowed(&self, right: Right, own: &RopeAccess, inherited: &Inherited) -> bool {
        self.is_listed(right, own) || inherited.0.iter().any(|it| self.is_listed(right, &it.access))
    }

    fn is_listed(&self, right: Right, RopeAccess { creator, users, groups }: &RopeAccess) -> bool {
        let listed = |given: Option<&Right>| given.is_some_and(|&given| given >= right);
        match self.role {
            _ if self.disabled => false,
            UserRole::Admin => true,
            UserRole::Viewer if right == Right::Edit => false,
            _ => {
                *creator == self.id
                    || listed(users.get(&self.id))
                    || groups.iter().any(|(id, given)| {
                        listed(Some(given)) && (self.groups.contains(id) || id.0 == EVERYONE)
                    })
            }
        }
    }
}

impl Caller {
    fn is_scoped_for(&self, right: Right) -> bool {
        match self.token.scope {
            Scope::Metrics => false,
            Scope::Play => right == Right::Play,
            Scope::Edit | Scope::Full => true,
        }
    }

    /// The refusal of a call that needs more than the token has.
    pub fn out_of_scope(&self) -> Problem {
        let scope = super::text::word(self.token.scope);
        ProblemKind::Forbidden.because(format!("this token's scope, {scope}, does not allow this call"))
    }
}

impl Access {
    /// The caller, who must be known, whatever the token's scope.
    pub fn known(&self) -> Result<&Caller, Problem> {
        self.caller.as_deref().ok_or_else(|| {
            ProblemKind::Unauthorized
                .because("this call needs a token; send Authorization: Bearer TOKEN, or log in")
        })
    }

    /// The caller, who must be known.
    pub fn user(&self) -> Result<UserId, Problem> {
        self.scoped_for(Right::Play).map(|caller| caller.user.id.clone())
    }

    /// The caller, who must be allowed to make ropes.
    pub fn editor(&self) -> Result<UserId, Problem> {
        let user = &self.scoped_for(Right::Edit)?.user;
        if user.role < UserRole::Editor {
            return Err(ProblemKind::Forbidden.because("this call needs the editor role; ask an admin"));
        }
        Ok(user.id.clone())
    }

    /// The caller, who must be allowed to run the cluster.
    pub fn admin(&self) -> Result<UserId, Problem> {
        if self.known()?.user.role < UserRole::Admin {
            return Err(ProblemKind::Forbidden.because("this call needs the admin role"));
        }
        self.in_full().map(|caller| caller.user.id.clone())
    }

    /// The caller, whose token must have all that their role has.
    pub fn in_full(&self) -> Result<&Caller, Problem> {
        let caller = self.known()?;
        if caller.token.scope == Scope::Full { Ok(caller) } else { Err(caller.out_of_scope()) }
    }

    /// Whether the caller is `user` or an admin.
    pub fn stands_for(&self, user: &UserId) -> bool {
        self.player().is_some_and(|caller| caller.user.id == *user || caller.user.role == UserRole::Admin)
    }

    pub fn may(&self, right: Right, rope: &Head) -> bool {
        right == Right::Play && (rope.is_public() || self.is_shared(rope))
            || self.is_allowed(right, &rope.access, &rope.inherited)
    }

    fn is_shared(&self, rope: &Head) -> bool {
        self.share.as_ref().is_some_and(|share| match (share.collection(), &share.listed) {
            (None, _) => share.rope == rope.id,
            // A playlist gives nobody more than its maker could share title by title.
            (Some(_), Some((maker, listed))) => listed.contains(&rope.id) && maker.may(Right::Edit, rope),
            (Some(id), None) => rope.inherited.has(id),
        })
    }

    /// The same for a collection.
    pub fn may_use(&self, right: Right, collection: &Collection) -> bool {
        let Collection { id, public, access, inherited, .. } = collection;
        right == Right::Play && (*public || self.is_linked_to(*id) || self.seen_ancestors(inherited) > 0)
            || self.is_allowed(right, access, inherited)
    }

    /// How many of the collections above something the caller may see, counted from the nearest.
    pub fn seen_ancestors(&self, inherited: &Inherited) -> usize {
        let topmost = inherited.0.iter().rposition(|it| {
            it.public
                || self.is_linked_to(it.crumb.id)
                || self.is_allowed(Right::Play, &it.access, &Inherited::default())
        });
        topmost.map_or(0, |place| place + 1)
    }

    /// Refuses a caller who lacks `right` on a collection. One that the caller may not see does not exist.
    pub fn checked(&self, right: Right, collection: Option<Collection>) -> Result<Collection, Problem> {
        let seen = collection.filter(|it| self.may_use(Right::Play, it));
        let collection = seen.ok_or_else(|| self.not_found("collection"))?;
        if self.may_use(right, &collection) {
            return Ok(collection);
        }
        self.editor()?;
        Err(ProblemKind::Forbidden.because(format!(
            "you may see collection {} but not change it or add to it; ask to be put on its edit list",
            collection.id
        )))
    }

    pub fn granted(&self) -> Option<&Granted> {
        self.share.as_ref()?.granted.as_ref()
    }

    /// The same without a grant that does not cover `rope`, which then neither names nor limits the viewer.
    pub fn for_rope(&self, rope: &Head) -> Self {
        let is_beside = self.granted().is_some() && !self.is_shared(rope);
        Self { caller: self.caller.clone(), share: self.share.clone().filter(|_| !is_beside) }
    }

    /// The collection that the caller's share link covers.
    pub fn linked_collection(&self) -> Option<CollectionId> {
        self.share.as_ref()?.collection()
    }

    fn is_linked_to(&self, id: CollectionId) -> bool {
        self.linked_collection() == Some(id)
    }

    fn is_allowed(&self, right: Right, own: &RopeAccess, inherited: &Inherited) -> bool {
        self.caller
            .as_ref()
            .is_some_and(|it| it.is_scoped_for(right) && it.user.is_allowed(right, own, inherited))
    }

    /// Refuses a caller who lacks `right`. A rope that the caller may not play does not exist.
    pub fn check(&self, right: Right, rope: &Head) -> Result<(), Problem> {
        if self.may(right, rope) {
            return Ok(());
        }
        if !self.may(Right::Play, rope) {
            return Err(self.not_found("title"));
        }
        self.editor()?;
        Err(ProblemKind::Forbidden.because(format!(
            "you may play title {} but not edit it, or use it in an edit; ask to be put on its edit list",
            rope.id
        )))
    }

    /// The parts of the library's index that hold the ropes on which the caller may have `right`.
    pub fn audiences(&self, right: Right) -> Vec<Audience> {
        let Ok(Caller { user, .. }) = self.scoped_for(right) else { return Vec::new() };
        match user.role {
            UserRole::Admin => vec![Audience::admins()],
            UserRole::Viewer if right == Right::Edit => Vec::new(),
            _ => [Audience::public(), Audience::user(&user.id), Audience::group(&GroupId::everyone())]
                .into_iter()
                .chain(user.groups.iter().map(Audience::group))
                .collect(),
        }
    }

    /// A rope of the caller's own, who must be an editor.
    pub fn new_rope(&self, title: String, public: bool, summary: &str) -> Result<NewRope, Problem> {
        Ok(NewRope::new(ropewalk_api::random_id(), title, public, RopeAccess::of(self.editor()?), summary))
    }

    /// What a session that the caller opens rests on.
    pub fn grant(&self) -> Grant {
        Grant {
            user: self.player().map(|caller| caller.user.id.clone()),
            token: self.player().map(|caller| caller.token.id.clone()),
            share: self.share.as_ref().map(|share| share.id.clone()),
            needs_edit: false,
        }
    }

    /// The same, for a session that goes on only while the caller has `right`.
    pub fn grant_for(&self, right: Right) -> Grant {
        Grant { needs_edit: right == Right::Edit, ..self.grant() }
    }

    /// Whether a session is the caller's to see and control. An anonymous one's id is its secret.
    pub fn holds(&self, grant: &Grant) -> bool {
        grant.user.as_ref().is_none_or(|user| self.stands_for(user))
    }

    /// One answer for what is private and for what doesn't exist, so that neither shows.
    pub fn not_found(&self, thing: &str) -> Problem {
        if self.caller.is_none() && self.granted().is_some() && ["title", "collection"].contains(&thing) {
            return bad_grant(
                "other-title",
                format!("the grant is for another {thing}, and does not cover this one"),
            );
        }
        ProblemKind::NotFound.because(match self.player() {
            Some(caller) if caller.user.role == UserRole::Admin => {
                format!("there is no {thing} with that id")
            }
            Some(_) => format!("there is no {thing} with that id that you may see"),
            None => format!("there is no public {thing} with that id; a private one needs a token"),
        })
    }

    fn player(&self) -> Option<&Caller> {
        self.caller.as_deref().filter(|caller| caller.is_scoped_for(Right::Play))
    }

    fn scoped_for(&self, right: Right) -> Result<&Caller, Problem> {
        let caller = self.known()?;
        if caller.is_scoped_for(right) { Ok(caller) } else { Err(caller.out_of_scope()) }
    }
}
