package compat

import (
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"graft/integration/harness"
)

// publicPackages are the only packages that are offered to other programs.
var publicPackages = []string{"graft", "graft/remote/lite"}

func TestGoAPIOfReleasesIsKept(t *testing.T) {
	eachRelease(t, func(t *testing.T, r *release) {
		report := apidiff.ModuleChanges(loadAPI(t, r.source(t)), loadAPI(t, harness.Root()))
		for _, change := range report.Changes {
			if !change.Compatible {
				t.Errorf("a program written against %s breaks: %s", r.version, change.Message)
			}
		}
	})
}

func loadAPI(t *testing.T, root string) *apidiff.Module {
	t.Helper()
	loaded, err := packages.Load(&packages.Config{Dir: root, Mode: packages.NeedName | packages.NeedTypes}, publicPackages...)
	harness.Must(t, err)
	harness.Equal(t, "packages in "+root, len(loaded), len(publicPackages))
	module := &apidiff.Module{Path: "graft"}
	for _, pkg := range loaded {
		if len(pkg.Errors) > 0 {
			t.Fatalf("load %s from %s: %v", pkg.PkgPath, root, pkg.Errors)
		}
		module.Packages = append(module.Packages, pkg.Types)
	}
	return module
}
