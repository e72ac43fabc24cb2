// Package history tests time travel, forks, import and export, and the bounds
// on remote and local storage.
package history
