# packaging/build passes `version` and `tree`, which holds the files as they are installed.
Name: restage
Version: %{version}
Release: 1
Summary: Stage a batch job's data off its clock
License: MIT OR Apache-2.0
Recommends: openssh-clients

%global debug_package %{nil}
%global _build_id_links none

%description
restage moves a Slurm or PBS job's input and results in jobs of their own on a
zero-charge queue, and repairs input that is lost while the job waits.

%install
cp -a '%{tree}'/. %{buildroot}

%post
systemctl daemon-reload 2>/dev/null || :

%preun
[ "$1" != 0 ] || systemctl disable --now restage 2>/dev/null || :

%postun
[ "$1" = 0 ] || systemctl try-restart restage 2>/dev/null || :

%files
%dir /etc/restage
%config(noreplace) /etc/restage/config.yaml
/usr/bin/*
/usr/lib/systemd/system/restage.service
/usr/libexec/restage
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
%doc /usr/share/doc/restage
/usr/share/man/man1/*
