"""Threads within a kernel. They come from CPython's portable thread API, which needs no GIL, and never run Python."""

import ctypes

_API = ("start_new_thread", "allocate_lock", "acquire_lock", "release_lock", "free_lock")


def symbols() -> dict[str, int]:
    """Return the addresses of CPython's thread functions, by the names that `FORK` declares."""
    functions = {name: getattr(ctypes.pythonapi, f"PyThread_{name}") for name in _API}
    return {f"pp_opfbounds_{name}": ctypes.cast(each, ctypes.c_void_p).value or 0 for name, each in functions.items()}


FORK = """
declare i32 @pp_opfbounds_start_new_thread(void (i8*)*, i8*)
declare i8* @pp_opfbounds_allocate_lock()
declare i32 @pp_opfbounds_acquire_lock(i8*, i32)
declare void @pp_opfbounds_release_lock(i8*)
declare void @pp_opfbounds_free_lock(i8*)

%Task = type void (i8*, i64)
%Job = type {%Task*, i8*, i64, i64, i8*}

define internal void @fork(%Task* %task, i8* %frame, i64 %thread, i64 %count) nounwind noinline {
  %job = alloca %Job
  %next = add i64 %thread, 1
  %is_last = icmp sge i64 %next, %count
  br i1 %is_last, label %last, label %more
last:
  call void %task(i8* %frame, i64 %thread)
  ret void
more:
  %lock = call i8* @pp_opfbounds_allocate_lock()
  %no_lock = icmp eq i8* %lock, null
  br i1 %no_lock, label %in_turn, label %start
in_turn:
  call void %task(i8* %frame, i64 %thread)
  call void @fork(%Task* %task, i8* %frame, i64 %next, i64 %count)
  ret void
start:
  call i32 @pp_opfbounds_acquire_lock(i8* %lock, i32 1)
  %a = insertvalue %Job poison, %Task* %task, 0
  %b = insertvalue %Job %a, i8* %frame, 1
  %c = insertvalue %Job %b, i64 %next, 2
  %d = insertvalue %Job %c, i64 %count, 3
  %e = insertvalue %Job %d, i8* %lock, 4
  store %Job %e, %Job* %job
  %place = bitcast %Job* %job to i8*
  %identity = call i32 @pp_opfbounds_start_new_thread(void (i8*)* @serve, i8* %place)
  %refused = icmp eq i32 %identity, -1
  br i1 %refused, label %alone, label %work
alone:
  call void @serve(i8* %place)
  br label %work
work:
  call void %task(i8* %frame, i64 %thread)
  call i32 @pp_opfbounds_acquire_lock(i8* %lock, i32 1)
  call void @pp_opfbounds_free_lock(i8* %lock)
  ret void
}

define internal void @serve(i8* %place) nounwind {
  %address = bitcast i8* %place to %Job*
  %job = load %Job, %Job* %address
  %task = extractvalue %Job %job, 0
  %frame = extractvalue %Job %job, 1
  %thread = extractvalue %Job %job, 2
  %count = extractvalue %Job %job, 3
  %lock = extractvalue %Job %job, 4
  call void @fork(%Task* %task, i8* %frame, i64 %thread, i64 %count)
  call void @pp_opfbounds_release_lock(i8* %lock)
  ret void
}
"""
"""`fork` hands the later threads' parts to a new thread, does its own, and waits for the lock that the other releases.
If the system refuses a thread, it does those parts itself. A thread's identity is a C long, whose low half suffices."""
