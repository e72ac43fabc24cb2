package main

import (
	"slices"
	"testing"

	"graft/cmd/internal/cmdline"
)

func TestEveryFlagOfMountIsAnFstabOption(t *testing.T) {
	for _, flag := range slices.Concat(mountCommand().VisibleFlags(), globalFlags()) {
		name := flag.Names()[0]
		if name == "foreground" {
			continue // mount(8) waits for its helper to exit
		}
		words, err := cmdline.FromMountHelper([]string{"v", "/mnt", "-o", name + "=x"}, fromFstabFlag)
		if !slices.Contains(words, "--"+name+"=x") {
			t.Errorf("the option %s gives %q, %v", name, words, err)
		}
	}
}
