//go:build !linux

package backend

import "syscall"

func systemTether(attr *syscall.SysProcAttr) (func(), error) { return shellTether(attr) }
