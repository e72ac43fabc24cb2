// Package compat tests the two compatibility promises against every release.
//
// Programs written against a release keep working: the exported Go API, the
// commands, the flags and the JSON fields of the release are all still there.
//
// What a release stored still opens, and the release goes on working beside this
// tree on one store. The archives in testdata are written by the script beside
// them. The releases' binaries are built from the git history.
package compat
