// Package sqlite tests unmodified SQLite, in processes of its own, on volumes
// with live followers.
package sqlite
