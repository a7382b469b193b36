from streamkf.core import diagnosis
def diagnose(f, stepper):
    return diagnosis.diagnose(f)
