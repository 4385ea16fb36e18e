"""The `mocap tasks` command."""

from mocap.commands import console
from mocap.commands.gait import locked_body, print_means
from mocap.commands.options import DEFAULT_OUT, Out, Stage


def tasks(stage: Stage = None, out: Out = DEFAULT_OUT) -> None:
    """Measure each squat, sit-to-stand and jump, into OUT/tasks. Not a medical device."""
    from mocap.analysis.curves import DISCLAIMER
    from mocap.pipeline import tasks as library
    from mocap.pipeline.analyses import person_file

    folder = out / library.FOLDER
    with locked_body(out, stage) as body:
        people = library.tasks(body, folder)
    for person, result in people.items():
        for task in result.tasks:
            print_means(f"Person {person}, {task.replace('_', ' ')}", result.sample(task))
        for note in result.notes:
            console.say(f"Person {person}: {note}")
    repetitions = ", ".join(str(person_file(folder, person)) for person in people)
    console.summary("Written", {"repetitions": repetitions, "curves": folder / "curves"})
    console.say(DISCLAIMER)
