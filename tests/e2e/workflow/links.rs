//! Links in sources and in what jobs write.

use restage_testkit::Sandbox;

use super::{run, write};

#[test]
fn links_that_would_dangle_bring_their_data_and_inner_ones_stay_links() {
    for (options, point) in [("", "p"), ("--pool 1", "p"), ("", "/mnt/p")] {
        let sandbox = Sandbox::new();
        sandbox.sh("mkdir -p blobs model; echo weights > blobs/1; ln -s ../blobs/1 model/bin; echo far > far").succeeds();
        sandbox.write(
            "make.sh",
            format!(
                "set -e; top=$PWD; mkdir -p work/d {point}/sub; echo made > work/d/r; ln -s r work/d/again; cd {point}
                echo own > own; ln -s own inner; ln -s $PWD/own full; ln -s $top/work/d folder
                ln -s $top/in/bin input; ln -s $RESTAGE_WORKFLOW_DIR/far far; ln -s ../own sub/up"
            ),
        );
        write(
            &sandbox,
            &format!(
                "volume in model\nvolume p scratch 1K\njob a make.sh\nmount in a in\nmount p a {point}
                job b sh -c 'cat q/full q/folder/again q/input q/far'\nmount p b q ro\nparent a child b
                extract p . all/\nextract p sub part/"
            ),
        );
        run(&sandbox, options);
        let found = sandbox
            .sh("rm -r far blobs; cat all/{inner,full,folder/again,input,far} part/up | xargs");
        assert_eq!(found.stdout, "own own made weights far own\n", "{options} {point}");
        assert_eq!(
            sandbox.sh("find all part -type l | sort | xargs").stdout,
            "all/full all/inner all/sub/up\n"
        );
    }
}

#[test]
fn a_link_whose_data_cannot_come_is_named() {
    for (command, words) in [
        ("ln -s ../absent p/l", "the link l leads to ../absent, which does not exist"),
        ("seq 9999 > big; ln -s ../big p/l", "the link l leads to: the volume has no room"),
        ("ln -s .. p/l", "the link l leads to: it holds the link itself"),
        ("ln -s / p/l", "the link l leads to /, which holds the link itself"),
    ] {
        let sandbox = Sandbox::new();
        write(
            &sandbox,
            &format!(
                "volume p scratch 1K\njob a step.sh '{command}'\nmount p a p\nextract p . out/"
            ),
        );
        sandbox.sh("restage workflow run flow").exits(1).says(words);
    }
}
