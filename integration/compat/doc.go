// Package compat tests that what each release has stored still opens. The
// archives in testdata are written by the script beside them.
package compat
