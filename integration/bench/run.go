package main

import (
	"log"
	"runtime"
	"slices"
	"sync/atomic"
)

// A row is one measurement, which may fill several lines of a table.
type row struct {
	name    string
	measure func(*run)
}

// A run does for the harness what a testing.T does in a test. It covers one row, or a
// part of a row. The processes that it starts end with it, and a fatal error ends only
// this run.
type run struct {
	options
	report   *report
	cleanups []func()
	failed   atomic.Bool
}

// do runs work and then the clean-ups, and reports whether all went well.
func (r *run) do(work func(*run)) bool {
	runInGoroutine(func() { work(r) })
	for _, cleanup := range slices.Backward(r.cleanups) {
		runInGoroutine(cleanup)
	}
	return !r.Failed()
}

// part runs work in a scope of its own.
func (r *run) part(work func(*run)) {
	if !(&run{options: r.options, report: r.report}).do(work) {
		r.stop()
	}
}

func runInGoroutine(work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	<-done
}

func (r *run) stop() {
	r.failed.Store(true)
	runtime.Goexit()
}

func (r *run) Helper()                         {}
func (r *run) Cleanup(f func())                { r.cleanups = append(r.cleanups, f) }
func (r *run) Failed() bool                    { return r.failed.Load() }
func (r *run) Logf(format string, args ...any) { log.Printf(format, args...) }

func (r *run) Error(args ...any) {
	log.Print(args...)
	r.failed.Store(true)
}

func (r *run) Fatal(args ...any) {
	log.Print(args...)
	r.stop()
}

func (r *run) Errorf(format string, args ...any) {
	log.Printf(format, args...)
	r.failed.Store(true)
}

func (r *run) Fatalf(format string, args ...any) {
	log.Printf(format, args...)
	r.stop()
}
