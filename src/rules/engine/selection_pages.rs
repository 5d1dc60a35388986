//! A rule's selection as hits, a page at a time.

use crate::error::Error;
use crate::rules::{RuleRun, RuleStep, Selection, StepOutcome};
use crate::search::{Hit, Search, SearchService, Source};

/// The subject of a step that concerns the selection as a whole.
const SUBJECT: &str = "the selection";

pub(super) struct SelectionPages {
    /// The search for the next page, if there is one.
    search: Option<Search>,
    /// Hits that the selection's `top` still allows.
    room: u64,
}

impl SelectionPages {
    pub fn new(selection: &Selection, source: Source) -> Self {
        let (query, xml) = selection.written();
        let sort = selection.sort.clone();
        let search = Search { query, xml, sort, sources: vec![source], ..Search::default() };
        Self { search: Some(search), room: selection.top.unwrap_or(u64::MAX) }
    }

    /// The next page of hits. A silent hub, or a field that looks mistyped, is added to `run` as a
    /// step.
    pub async fn next(
        &mut self,
        service: &SearchService,
        run: &mut RuleRun,
    ) -> Result<Option<Vec<Hit>>, Error> {
        if self.room == 0 {
            return Ok(None);
        }
        let Some(search) = self.search.take() else { return Ok(None) };
        let limit = Some(self.room.min(Search::MAX_LIMIT as u64) as usize);
        let results = service.find(Search { limit, ..search.clone() }).await?;
        let step = || RuleStep::new(StepOutcome::Note, SUBJECT);
        let mut remarks = Vec::from_iter(results.hints.iter().map(|hint| step().because(hint)));
        if !results.complete {
            let silent = results.silent_hubs.join(", ");
            remarks.push(step().failed(format!("it may be incomplete: {silent} did not answer")));
        }
        remarks.retain(|remark| !run.steps.contains(remark));
        for remark in remarks {
            run.add(remark);
        }
        self.room = self.room.saturating_sub(results.hits.len() as u64);
        self.search = results.next.map(|next| Search { after: Some(next), ..search });
        Ok(Some(results.hits))
    }
}

/// A step about the object of a hit.
pub(super) fn step_for(outcome: StepOutcome, hit: &Hit) -> RuleStep {
    let title = hit.metadata.first("title").or(hit.filename.as_deref()).unwrap_or_default();
    RuleStep { axoid: Some(hit.axoid), version: Some(hit.version), ..RuleStep::new(outcome, title) }
}

/// Whether a silent hub has left the selection of `run` incomplete.
pub(super) fn was_incomplete(run: &RuleRun) -> bool {
    let is_gap = |step: &RuleStep| step.outcome == StepOutcome::Failed && step.axoid.is_none();
    run.steps.iter().any(|step| is_gap(step) && step.subject == SUBJECT)
}
