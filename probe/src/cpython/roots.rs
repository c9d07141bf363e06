//! Where a walk starts, in order of precedence: globals, local variables, and the interpreter.

use super::image::Image;
use super::interpreter::{Layout, linked};
use super::names::Name;
use super::objects::{Shape, item, items, text};
use super::piece::Node;
use super::walk::Walk;

const MOST_MODULES: u64 = 1 << 16;
const MOST_GLOBALS: u64 = 1 << 18;
const DEEPEST_STACK: usize = 1024;
const MOST_LOCALS: u64 = 1024;
const MOST_ARGUMENTS: u64 = 256;

/// The offset of `f_globals` in a frame, and of `md_dict` in a module.
const FRAME_GLOBALS: u64 = 24;
const MODULE_DICT: u64 = 16;

/// An entry of `sys.modules`: its name, and its address.
pub(super) type Module = (Name, u64);

/// Walks all that is alive, and returns the modules. The `changed` objects of a child
/// keep the owners that they have in its parent, unless a global now leads straight to them.
pub(super) fn walk_from_roots(walk: &mut Walk, layout: &Layout, changed: &[Node]) -> Vec<Module> {
    let interpreters = layout.interpreters(walk.image);
    let mut modules = Vec::new();
    for interpreter in &interpreters {
        let registry = walk.image.pointer(interpreter + layout.interpreter.modules);
        modules.extend(from_globals(walk, registry));
    }
    for &node in changed {
        if walk.is_unclaimed(node.address) {
            walk.resume(node);
            walk.follow_objects();
        }
    }
    for &interpreter in &interpreters {
        let threads = layout.threads(walk.image, interpreter);
        threads.iter().for_each(|&thread| from_locals(walk, layout, thread));
        let states = threads.into_iter().map(|it| it..it + layout.thread.size);
        let own = interpreter..interpreter + layout.interpreter.size;
        for state in states.chain([own]) {
            walk.claim_fields(state, Name::INTERPRETER, Name::INTERPRETER);
        }
        walk.follow_objects();
    }
    walk.finish();
    modules
}

fn from_globals(walk: &mut Walk, registry: u64) -> Vec<Module> {
    let image = walk.image;
    let mut modules: Vec<Module> = items(image, registry, MOST_MODULES)
        .map(|(name, module)| (walk.names.add(&text(image, name)), module))
        .collect();
    // A module moves to the end of `sys.modules` once it has run, and so comes after those that it
    // imports from. That makes the one that defines a value its owner. Only the script is early.
    let script = ["__main__", "__mp_main__"].map(|name| walk.names.add(name));
    modules.sort_by_key(|(name, _)| script.contains(name));

    // No walk passes through a module, so all are reserved before any global is followed.
    let owner = walk.names.add("sys.modules");
    let mut reserved = Vec::from_iter(walk.reserve(registry, owner));
    let mut namespaces = Vec::new();
    for &(name, module) in &modules {
        let owner = walk.names.add_global(name, "__dict__");
        let Some(object) = walk.object(module) else { continue };
        reserved.extend(walk.reserve(module, owner));
        let dict = image.pointer(module + MODULE_DICT);
        if object.of.shape == Shape::Module
            && let Some(node) = walk.reserve(dict, owner)
        {
            reserved.push(node);
            namespaces.push((name, dict));
        }
    }
    namespaces.into_iter().for_each(|(module, dict)| claim_globals(walk, module, dict));
    walk.follow_objects();
    reserved.into_iter().for_each(|node| walk.resume(node));
    walk.follow_objects();
    modules
}

fn claim_globals(walk: &mut Walk, module: Name, dict: u64) {
    let most = walk.image.word(walk.image.pointer(dict + 32) + 24).min(MOST_GLOBALS);
    if !walk.spend(most) {
        return;
    }
    for (name, value) in items(walk.image, dict, most) {
        if walk.is_unclaimed(value) {
            let owner = walk.names.add_global(module, &text(walk.image, name));
            walk.claim(value, owner);
        }
    }
}

/// Names a variable as Python names what a function defines: `module.main.<locals>.rows`.
fn from_locals(walk: &mut Walk, layout: &Layout, thread: u64) {
    let image = walk.image;
    // From 3.14 the low bits of a reference in a frame are flags.
    let reference = |address| image.word(address) & !3;
    let frames = linked(image, thread + layout.thread.frame, layout.frame.previous, DEEPEST_STACK);
    for frame in frames.into_iter().rev() {
        let code = reference(frame + layout.frame.code);
        if !walk.spend(64) || walk.object(code).is_none_or(|it| it.of.shape != Shape::Code) {
            continue;
        }
        let globals = image.pointer(frame + FRAME_GLOBALS);
        if walk.object(globals).is_none_or(|it| it.of.shape != Shape::Dict) {
            continue;
        }
        let module = item(image, globals, "__name__", 64).map(|name| text(image, name));
        let module = walk.names.add(module.as_deref().unwrap_or("?"));
        // `exec` and `runpy` run code in a namespace that is no module's.
        let owner = walk.names.add_global(module, "__dict__");
        let namespace = walk.reserve(globals, owner);
        if namespace.is_some() {
            claim_globals(walk, module, globals);
        }
        let function = text(image, image.pointer(code + layout.code.name));
        let names = image.pointer(code + layout.code.local_names);
        let first_name = names + if layout.version.minor == 13 { 24 } else { 32 };
        for index in 0..image.word(names + 16).min(MOST_LOCALS) {
            let value = reference(frame + layout.frame.locals + 8 * index);
            if walk.spend(1) && value != 0 && walk.is_unclaimed(value) {
                let variable = text(image, image.pointer(first_name + 8 * index));
                let owner =
                    walk.names.add_global(module, &format!("{function}.<locals>.{variable}"));
                walk.claim(value, owner);
            }
        }
        namespace.into_iter().for_each(|node| walk.resume(node));
    }
    walk.follow_objects();
}

/// `sys.orig_argv`.
pub(super) fn arguments(image: &Image, layout: &Layout, interpreter: u64) -> Vec<String> {
    let sys = image.pointer(interpreter + layout.interpreter.sys);
    let Some(list) = item(image, sys, "orig_argv", 1024) else { return Vec::new() };
    let (length, items) = (image.word(list + 16).min(MOST_ARGUMENTS), image.pointer(list + 24));
    (0..length).map(|index| text(image, image.pointer(items + 8 * index))).collect()
}
