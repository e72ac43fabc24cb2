// Package files tests a mounted volume as a plain file: its behaviour, when it
// commits, and when it shows what other clients wrote.
package files
