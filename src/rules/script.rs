//! A rule's JavaScript body. It runs on a thread of its own, in an engine that has no files, sockets,
//! timers or modules. All that it can do is send [`HostCall`]s, which the node is free to refuse.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rquickjs::{CatchResultExt, CaughtError, Coerced, Context, Ctx, Function, Module, Runtime};
use serde_json::{Value, json};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Patterns;
use super::fields::{Field, Fields, FileProblem, KeyLocation};
use super::file::MIN_TIMEOUT;

const TIMEOUT: Duration = Duration::from_secs(60);
const MEMORY: u64 = 64 << 20;
const MEMORY_RANGE: std::ops::RangeInclusive<u64> = 4 << 20..=2 << 30;

/// The engine stops a script at this depth, well before the thread's stack overflows.
const SCRIPT_STACK: usize = 1 << 20;
const THREAD_STACK: usize = 16 << 20;

const MAX_ARGUMENT_BYTES: usize = 1 << 20;

/// The script's name in the engine's backtraces.
const MODULE: &str = "rule-script";

#[derive(Clone)]
pub struct Script {
    /// The source, padded with blank lines so that the engine's line numbers match the rule's file.
    body: Arc<str>,
    location: KeyLocation,
    /// Where the rule's selection is searched.
    pub source: String,
    /// The only folder that it may publish files from.
    pub folder: Option<PathBuf>,
    pub ignore: Patterns,
    /// Whether what it publishes is open to outsiders.
    pub open: bool,
    /// The members that it publishes for. An empty list means all, and `None` keeps each object's
    /// own.
    pub to: Option<Vec<String>>,
    pub terms: crate::publishing::TermsChange,
    pub follow: bool,
    pub timeout: Duration,
    memory: usize,
    /// Held by the script's thread. A long call into the engine's own library can keep that alive
    /// past its timeout.
    thread_permit: Arc<Semaphore>,
}

/// A call from a script to the node. The script blocks until it is answered.
pub struct HostCall {
    pub function: String,
    pub argument: Value,
    pub answer: oneshot::Sender<Result<Value, String>>,
}

pub enum ScriptMessage {
    HostCall(HostCall),
    End(Result<(), String>),
}

/// A running script. Dropping this stops it.
pub struct RunningScript {
    messages: mpsc::Receiver<ScriptMessage>,
    _stop: DropGuard,
}

impl RunningScript {
    pub async fn next(&mut self) -> ScriptMessage {
        let lost = || ScriptMessage::End(Err("the script's engine has failed".to_owned()));
        self.messages.recv().await.unwrap_or_else(lost)
    }
}

impl Script {
    pub(super) fn read(
        table: &Fields,
        action: &Field,
        folder: Option<PathBuf>,
    ) -> Result<Self, FileProblem> {
        let missing = || action.problem("give the JavaScript as script = '''…'''");
        let field = table.field("script").ok_or_else(missing)?;
        let above = match field.location {
            KeyLocation::Line(line) => line - 1 + usize::from(field.starts_below),
            KeyLocation::Setting | KeyLocation::Whole => 0,
        };
        let source = table.get("source", |text| match text {
            "network" | "published" | "inbox" | "library" => Ok(text.to_owned()),
            _ => Err("write network, published, inbox or library"),
        })?;
        let memory = table.get("memory", |text| {
            let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.0);
            size.filter(|size| MEMORY_RANGE.contains(size)).ok_or("write a size from 4MiB to 2GiB")
        })?;
        Ok(Self {
            body: ("\n".repeat(above) + &field.one(str::parse::<String>)?).into(),
            location: field.location,
            source: source.unwrap_or_else(|| "network".to_owned()),
            folder,
            ignore: super::file::ignore_patterns(table)?,
            open: table.flag("open")?.unwrap_or(false),
            to: super::file::readers(table)?,
            terms: super::file::terms(table)?,
            follow: table.flag("follow")?.unwrap_or(true),
            timeout: table.duration("timeout", MIN_TIMEOUT)?.unwrap_or(TIMEOUT),
            memory: memory.unwrap_or(MEMORY) as usize,
            thread_permit: Arc::new(Semaphore::new(1)),
        })
    }

    /// Starts it, with the keys of `setting` as constants of `axep`.
    pub async fn start(&self, setting: Value) -> Result<RunningScript, String> {
        let thread_permit = self.thread_permit.clone().acquire_owned().await;
        let (sender, messages) = mpsc::channel(1);
        let script = self.clone();
        let stop = CancellationToken::new();
        let running = RunningScript { messages, _stop: stop.clone().drop_guard() };
        let work = move || {
            let outcome = script.run(&setting, sender.clone(), stop);
            drop(thread_permit);
            let _ = sender.blocking_send(ScriptMessage::End(
                outcome.map_err(|error| script.describe_error(error)),
            ));
        };
        thread().spawn(work).map_err(|error| format!("cannot start the script: {error}"))?;
        Ok(running)
    }

    fn engine(&self) -> Result<(Runtime, Context), ScriptError> {
        let runtime = Runtime::new()?;
        runtime.set_memory_limit(self.memory);
        runtime.set_max_stack_size(SCRIPT_STACK);
        let context = Context::full(&runtime)?;
        Ok((runtime, context))
    }

    fn run(
        &self,
        setting: &Value,
        node: mpsc::Sender<ScriptMessage>,
        stop: CancellationToken,
    ) -> Result<(), ScriptError> {
        let (runtime, context) = self.engine()?;
        runtime.set_interrupt_handler(Some(Box::new(move || stop.is_cancelled())));
        // Unhandled rejections are tracked. Otherwise an `async` function that throws would end the
        // run as a success.
        let unhandled = Rc::new(RefCell::new((0, None)));
        let noted = unhandled.clone();
        runtime.set_host_promise_rejection_tracker(Some(Box::new(move |_, _, reason, handled| {
            let error = (!handled).then(|| ScriptError::thrown(&reason));
            let (count, last) = &mut *noted.borrow_mut();
            *count += if handled { -1 } else { 1 };
            *last = error.or(last.take());
        })));
        let host =
            move |function: String, argument: String| match call_host(&node, function, &argument) {
                Ok(value) => json!({ "value": value }).to_string(),
                Err(error) => json!({ "error": error }).to_string(),
            };
        let evaluate = |ctx: Ctx<'_>| {
            let prelude: Function = ctx.eval(include_str!("prelude.js"))?;
            prelude.call::<_, ()>((Function::new(ctx.clone(), host)?, setting.to_string()))?;
            Module::evaluate(ctx.clone(), MODULE, &*self.body)?.finish::<()>()?;
            ctx.drain_jobs().or_else(|job| Err(ctx.throw(job.into_value(&ctx)?)))
        };
        context.with(|ctx| evaluate(ctx.clone()).catch(&ctx).map_err(ScriptError::from))?;
        match unhandled.take() {
            (1.., Some(error)) => Err(error),
            _ => Ok(()),
        }
    }

    fn describe_error(&self, ScriptError { line, why }: ScriptError) -> String {
        let at = line.map(|line| format!(" on line {line}")).unwrap_or_default();
        // The engine throws null if it has no memory left for an error.
        if why.contains("out of memory") || why == "null" {
            let limit = bytesize::ByteSize(self.memory as u64);
            return format!("the script ran out of its {limit}{at}: raise the rule's `memory`");
        }
        format!("the script failed{at}: {why}")
    }
}

/// Checks the syntax, and runs nothing. Blocks.
pub(super) fn compile(script: &Script) -> Result<(), FileProblem> {
    let copy = script.clone();
    let compiling = thread().spawn(move || {
        let (_runtime, context) = copy.engine()?;
        context.with(|ctx| {
            let declared = Module::declare(ctx.clone(), MODULE, &*copy.body);
            declared.map(drop).catch(&ctx).map_err(ScriptError::from)
        })
    });
    let outcome = compiling.ok().and_then(|thread| thread.join().ok());
    let outcome =
        outcome.unwrap_or_else(|| Err(ScriptError::plain("the engine cannot be started")));
    outcome.map_err(|ScriptError { line, why }| {
        let line = if script.location == KeyLocation::Setting { None } else { line };
        FileProblem(line.map_or(script.location, KeyLocation::Line), format!("script: {why}"))
    })
}

fn thread() -> std::thread::Builder {
    std::thread::Builder::new().name(MODULE.to_owned()).stack_size(THREAD_STACK)
}

fn call_host(
    node: &mpsc::Sender<ScriptMessage>,
    function: String,
    argument: &str,
) -> Result<Value, String> {
    if argument.len() > MAX_ARGUMENT_BYTES {
        return Err(format!("the argument of {function} is over 1 MiB"));
    }
    let argument = serde_json::from_str(argument).map_err(|error| error.to_string())?;
    let (answer, answered) = oneshot::channel();
    // If the run has ended, the answer's sender is dropped with the message.
    let _ = node.blocking_send(ScriptMessage::HostCall(HostCall { function, argument, answer }));
    answered.blocking_recv().unwrap_or_else(|_| Err("the run has been stopped".to_owned()))
}

/// What a script has thrown, and on which line.
struct ScriptError {
    line: Option<usize>,
    why: String,
}

impl ScriptError {
    fn plain(why: impl ToString) -> Self {
        Self { line: None, why: why.to_string() }
    }

    fn thrown(value: &rquickjs::Value<'_>) -> Self {
        let text = |value: &rquickjs::Value<'_>| {
            value.get::<Coerced<String>>().catch(value.ctx()).ok().map(|text| text.0)
        };
        let stack = value.as_object().and_then(|error| error.get("stack").catch(value.ctx()).ok());
        let line = stack.as_ref().and_then(text).and_then(|stack| {
            let (_, rest) = stack.split_once(&format!("{MODULE}:"))?;
            rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
        });
        Self { line, why: text(value).unwrap_or_else(|| "null".to_owned()) }
    }
}

impl From<rquickjs::Error> for ScriptError {
    fn from(error: rquickjs::Error) -> Self {
        match error {
            rquickjs::Error::WouldBlock => Self::plain("it awaits something that never happens"),
            other => Self::plain(other),
        }
    }
}

impl From<CaughtError<'_>> for ScriptError {
    fn from(caught: CaughtError<'_>) -> Self {
        match caught {
            CaughtError::Error(error) => error.into(),
            CaughtError::Exception(exception) => Self::thrown(exception.as_value()),
            CaughtError::Value(value) => Self::thrown(&value),
        }
    }
}
